"""Lends the harness of tests/system to the Java tests.

Reads one command to a line, with tabs between its words, and answers each with a line. Servers and
proxies are named by their addresses. All that it has started ends when its input does.
"""

import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from harness.credentials import Credentials
from harness.postgres import private_postgres
from harness.proxy import Proxy, proxy_to
from harness.server import Server, serve


class Rig:
    def __init__(self, running: ExitStack) -> None:
        self._running = running
        self._postgres = running.enter_context(private_postgres("max_connections=300"))
        self._servers: dict[str, Server] = {}
        self._proxies: dict[str, Proxy] = {}

    def database(self) -> str:
        return self._postgres.url

    def folder(self) -> str:
        return self._running.enter_context(tempfile.TemporaryDirectory())

    def credentials(self, server_name: str) -> str:
        return str(Credentials(Path(self.folder()), server_name).folder)

    def serve(self, *settings: str) -> str:
        env = {"DATABASE_URL": self.database(), **dict(each.split("=", 1) for each in settings)}
        server = self._running.enter_context(serve(env))
        self._servers[server.address] = server
        return server.address

    def stop(self, server: str) -> None:
        self._servers[server].stop()

    def proxy(self, backend: str) -> str:
        proxy = self._running.enter_context(proxy_to(backend))
        self._proxies[proxy.address] = proxy
        return proxy.address

    def lead(self, proxy: str, backend: str | None = None) -> None:
        self._proxies[proxy].backend = backend

    def cut(self, proxy: str) -> None:
        self._proxies[proxy].cut()

    def mute_after(self, proxy: str, cue: str) -> None:
        self._proxies[proxy].mute_after(cue.encode())

    def accepted(self, proxy: str) -> int:
        return self._proxies[proxy].accepted

    def times_sent(self, proxy: str, text: str) -> int:
        return self._proxies[proxy].sent.count(text.encode())


def main() -> None:
    with ExitStack() as running:
        rig = Rig(running)
        for line in sys.stdin:
            command, *words = line.rstrip("\n").split("\t")
            print(getattr(rig, command)(*words), flush=True)


if __name__ == "__main__":
    main()
