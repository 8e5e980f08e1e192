"""Lends tests/system/harness to the Node.js tests, which call it through rig.ts.

Each line of input is a JSON array of a method's name and its arguments, and gets one line of
output. Whatever was started stops when the input ends.
"""

import json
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
        self._servers: dict[int, Server] = {}
        self._proxies: dict[str, Proxy] = {}

    def postgres(self) -> str:
        return self._running.enter_context(private_postgres()).url

    def folder(self) -> str:
        return self._running.enter_context(tempfile.TemporaryDirectory(prefix="pgkeel-node-"))

    def credentials(self, server_name: str) -> dict[str, str]:
        made = Credentials(Path(self.folder()), server_name)
        return {"folder": str(made.folder), "token": made.token}

    def server(self, env: dict[str, str], listen: str) -> dict[str, object]:
        server = self._running.enter_context(serve(env, listen=listen))
        pid = server.daemon.process.pid
        self._servers[pid] = server
        return {"address": server.address, "metrics": server.metrics_address, "pid": pid}

    def stop(self, pid: int) -> None:
        self._servers[pid].stop()

    def proxy(self, backend: str | None) -> str:
        proxy = self._running.enter_context(proxy_to(backend))
        self._proxies[proxy.address] = proxy
        return proxy.address

    def lead(self, proxy: str, backend: str | None) -> None:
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
            name, *arguments = json.loads(line)
            print(json.dumps(getattr(rig, name)(*arguments)), flush=True)


if __name__ == "__main__":
    main()
