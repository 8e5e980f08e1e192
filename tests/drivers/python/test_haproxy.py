"""Through a proxy that speaks HTTP/2 itself, and has limits of its own."""

import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest
from flavours import Connect
from judge import Judge

import pgkeel
from harness.processes import daemon, free_port
from harness.server import Server

STREAMS = 10
CONFIGURATION = """
global
    maxconn 200
    tune.h2.max-concurrent-streams {streams}
defaults
    mode http
    timeout connect 1m
    timeout client 1h
    timeout server 1h
listen pgkeel
    bind 127.0.0.1:{port} proto h2
    server only {backend} proto h2
"""


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture(scope="module")
def through(server: Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    port, file = free_port(), tmp_path_factory.mktemp("haproxy") / "haproxy.cfg"
    file.write_text(CONFIGURATION.format(streams=STREAMS, port=port, backend=server.address))
    with daemon(["/usr/sbin/haproxy", "-db", "-f", file]) as haproxy:
        haproxy.wait_for("HAProxy listened", lambda: accepts(port))
        yield f"pgkeel://127.0.0.1:{port}"


def test_no_call_is_reset(through: str, judge: Judge, monkeypatch: pytest.MonkeyPatch) -> None:
    # A second try would hide most of the failures.
    monkeypatch.setattr("pgkeel._protocol.calls.backoff", lambda: iter([1e6]))
    for n in range(200):
        with pgkeel.connect(through) as conn:
            if n % 10 == 0:
                conn.write("INSERT INTO numbers VALUES (%s)", [n], key=f"haproxy {n}")
                assert conn.write_status(f"haproxy {n}").state is pgkeel.WriteState.COMMITTED
    assert judge.numbers() == list(range(0, 200, 10))


def test_connections_outnumber_the_streams_that_a_socket_may_have(
    connect: Connect, through: str, threads: ThreadPoolExecutor
) -> None:
    def use(n: int) -> object:
        return connect(through, autocommit=True).execute("SELECT %s", [n]).fetchone()[0]

    # More than the ten sockets that gRPC would stop at.
    numbers = range(12 * STREAMS)
    assert [*map(use, numbers[:30]), *threads.map(use, numbers[30:])] == list(numbers)
