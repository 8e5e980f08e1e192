"""pgkeel-server as a child."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.processes import ROOT, Command, Daemon, Environment, daemon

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
def serve(env: Environment, command: Command = (SERVER,)) -> Iterator[Server]:
    with daemon(command, {**env, **FREE_PORTS}) as process:
        server = Server(process)
        process.wait_for("pgkeel-server was ready", lambda: server.events("ready"))
        yield server
