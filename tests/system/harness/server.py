"""pgkeel-server as a child."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.postgres import Postgres
from harness.processes import ROOT, Command, Daemon, Environment, daemon
from harness.proxy import Proxy, proxy_to

SERVER = Path(os.environ.get("PGKEEL_TEST_SERVER", ROOT / "build/bin/pgkeel-server"))
COMMAND = ROOT / "build/bin/pgkeel"
FREE_PORTS = {
    "PGKEEL_LISTEN": "127.0.0.1:0",
    "PGKEEL_HEALTH_LISTEN": "127.0.0.1:0",
    "PGKEEL_METRICS_LISTEN": "127.0.0.1:0",
}


@dataclass
class Server:
    daemon: Daemon

    def events(self, name: str) -> list[dict[str, Any]]:
        whole_lines = self.daemon.log.split("\n")[:-1]
        events = (json.loads(line) for line in whole_lines if line.startswith("{"))
        return [event for event in events if event["event"] == name]

    def stop(self) -> None:
        """Shuts it down gracefully, and waits for it."""
        self.daemon.process.terminate()
        assert self.daemon.process.wait(timeout=60) == 0, self.daemon.log

    @property
    def address(self) -> str:
        return str(self.events("listening")[0]["address"])

    @property
    def health_address(self) -> str:
        return str(self.events("listening")[0]["health_address"])

    @property
    def metrics_address(self) -> str:
        return str(self.events("listening")[0]["metrics_address"])


@contextmanager
def serve(
    env: Environment, command: Command = (SERVER,), listen: str = FREE_PORTS["PGKEEL_LISTEN"]
) -> Iterator[Server]:
    with daemon(command, {**env, **FREE_PORTS, "PGKEEL_LISTEN": listen}) as process:
        server = Server(process)
        process.wait_for("pgkeel-server was ready", lambda: server.events("ready"))
        yield server


@contextmanager
def behind_a_link(postgres: Postgres, **env: str) -> Iterator[tuple[Server, Proxy]]:
    """A server that reaches PostgreSQL through a proxy, and is quick to reconnect."""
    direct = f"127.0.0.1:{postgres.port}"
    delays = {"PGKEEL_RECONNECT_MIN_DELAY": "50ms", "PGKEEL_RECONNECT_MAX_DELAY": "200ms"}
    with proxy_to(direct) as link:
        url = postgres.url.replace(direct, link.address)
        with serve({"DATABASE_URL": url, **delays, **env}) as server:
            yield server, link
