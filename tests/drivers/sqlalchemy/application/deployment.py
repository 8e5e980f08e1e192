"""A PostgreSQL with pgkeel in front of it, as the tests see them."""

import re
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Engine

from harness.postgres import Postgres
from harness.server import Server

POOL_SIZE = 4
MakeEngine = Callable[..., Engine]


@dataclass
class Deployment:
    postgres: Postgres
    server: Server

    @property
    def url(self) -> str:
        return f"postgresql+pgkeel://{self.server.address}"

    def gauge(self, name: str, state: str) -> int:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.server.metrics_address}/metrics", timeout=60) as page:
            text = page.read().decode()
        found = re.search(rf'^{name}{{state="{state}"}} (\d+)$', text, re.MULTILINE)
        assert found, text
        return int(found[1])

    def wait_for(self, what: str, condition: Callable[[], bool]) -> None:
        self.server.daemon.wait_for(what, condition)

    def wait_until_nothing_is_held(self) -> None:
        self.wait_for(
            "no connection was held",
            lambda: (
                self.gauge("pgkeel_sessions", "pinned") == 0
                and self.gauge("pgkeel_pool_connections", "active") == 0
            ),
        )

    def end_backend(self, pid: int) -> None:
        assert self.postgres.query(f"SELECT pg_terminate_backend({pid}, 60000)") == ["t"]
