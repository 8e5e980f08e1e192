"""A TCP proxy on loopback that can change its backend, and break its connections on cue."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _Link:
    def __init__(self, client: socket.socket, backend: socket.socket) -> None:
        self.client = client
        self.backend = backend
        self.muted = False

    def cut(self) -> None:
        for end in (self.client, self.backend):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    def __init__(self, listener: socket.socket, backend: str | None) -> None:
        self.address = f"127.0.0.1:{listener.getsockname()[1]}"
        self.backend = backend
        """Where new connections go, as host:port. With None they are closed at once."""
        self.accepted = 0
        self.sent = bytearray()
        """All that clients have sent."""
        self._listener = listener
        self._links: list[_Link] = []
        self._cue: bytes | None = None

    def cut(self) -> None:
        """Closes every connection."""
        while self._links:
            self._links.pop().cut()

    def mute_after(self, cue: bytes) -> None:
        """The next client to send these bytes gets them through, and then hears nothing more."""
        self._cue = cue

    def _accept(self) -> None:
        with suppress(OSError):  # the listener was shut down
            while True:
                client, _ = self._listener.accept()
                self.accepted += 1
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        with client, socket.socket() as backend, suppress(OSError):
            if (address := self.backend) is None:
                return
            host, _, port = address.rpartition(":")
            backend.connect((host, int(port)))
            for end in (client, backend):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link = _Link(client, backend)
            self._links.append(link)
            answers = threading.Thread(target=self._pass_answers, args=[link], daemon=True)
            answers.start()
            self._pass_requests(link)
            answers.join()

    def _pass_requests(self, link: _Link) -> None:
        recent = b""  # a cue may straddle two reads
        with suppress(OSError):
            while data := link.client.recv(65536):
                self.sent += data
                if (cue := self._cue) is not None:
                    recent = recent[-len(cue) :] + data
                    if cue in recent:
                        self._cue, link.muted = None, True
                # A client that is reset while it writes loses the answers that it has not read.
                with suppress(OSError):
                    link.backend.sendall(data)
        with suppress(OSError):
            link.backend.shutdown(socket.SHUT_WR)

    @staticmethod
    def _pass_answers(link: _Link) -> None:
        with suppress(OSError):
            while data := link.backend.recv(65536):
                if not link.muted:
                    link.client.sendall(data)
        with suppress(OSError):
            link.client.shutdown(socket.SHUT_WR)


@contextmanager
def proxy_to(backend: str | None) -> Iterator[Proxy]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        proxy = Proxy(listener, backend)
        acceptor = threading.Thread(target=proxy._accept, daemon=True)
        acceptor.start()
        try:
            yield proxy
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            acceptor.join()
            proxy.cut()
