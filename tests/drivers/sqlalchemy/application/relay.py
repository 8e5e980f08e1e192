"""A TCP relay that can drop a connection as a firewall does: unseen until it is next used."""

import select
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Relay(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target: str) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        self.port = self.server_address[1]
        self.cut_at_next_request = threading.Event()
        host, port = target.split(":")
        self._target = host, int(port)

    def finish_request(self, request: socket.socket, client_address: object) -> None:
        with suppress(ConnectionError), socket.create_connection(self._target) as server:
            while True:
                for source in select.select([request, server], [], [])[0]:
                    data = source.recv(65536)
                    if not data:
                        return
                    if source is request and self.cut_at_next_request.is_set():
                        self.cut_at_next_request.clear()
                        return
                    (server if source is request else request).sendall(data)


@contextmanager
def relay_to(target: str) -> Iterator[Relay]:
    with Relay(target) as relay:
        threading.Thread(target=relay.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield relay
        finally:
            relay.shutdown()
