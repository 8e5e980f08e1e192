"""nginx and HAProxy in front of two replicas, with the very text that docs/deployment.md gives."""

import re
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import grpc
import pytest

import pgkeel
from harness.postgres import Postgres
from harness.processes import ROOT, daemon, free_port
from harness.server import Server, serve
from pgkeel.v1.query_pb2 import QueryRequest
from pgkeel.v1.statement_pb2 import Statement

NGINX_AROUND = """
daemon off; master_process off; pid {folder}/pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    {settings}
}}
"""


def documented_settings(proxy: str, addresses: dict[str, str]) -> str:
    page = (ROOT / "docs/deployment.md").read_text()
    (settings,) = re.findall(rf"```{proxy}\n(.*?)```", page, re.DOTALL)
    return re.sub(r"[\d.]+:50051", lambda example: addresses[example[0]], settings)


def accepts(address: str) -> bool:
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


@contextmanager
def proxy_before(replicas: list[Server], proxy: str, folder: Path) -> Iterator[str]:
    address = f"127.0.0.1:{free_port()}"
    addresses = {f"10.0.0.{n}:50051": one.address for n, one in enumerate(replicas, 1)}
    settings = documented_settings(proxy, {**addresses, "10.0.0.9:50051": address})
    file = folder / "proxy.conf"
    if proxy == "nginx":
        file.write_text(NGINX_AROUND.format(folder=folder, settings=settings))
        command = ["/usr/sbin/nginx", "-e", "stderr", "-c", str(file)]
    else:
        file.write_text("global\n    maxconn 100\n" + settings)
        command = ["/usr/sbin/haproxy", "-db", "-f", str(file)]
    with daemon(command) as process:
        process.wait_for(proxy, lambda: accepts(address))
        yield address


@dataclass
class Site:
    postgres: Postgres
    replicas: list[Server]
    address: str
    channel: grpc.Channel
    stack: ExitStack

    def query(self, sql: str) -> None:
        request = QueryRequest(statement=Statement(sql=sql)).SerializeToString()
        call: grpc.UnaryUnaryMultiCallable[bytes, bytes]
        call = self.channel.unary_unary("/pgkeel.v1.DatabaseService/Query")
        call(request, timeout=25)

    def start_again(self, index: int) -> None:
        replica = serve({"DATABASE_URL": self.postgres.url}, listen=self.replicas[index].address)
        self.replicas[index] = self.stack.enter_context(replica)


@pytest.fixture(params=["nginx", "haproxy"])
def site(request: pytest.FixtureRequest, postgres: Postgres, tmp_path: Path) -> Iterator[Site]:
    postgres.query("DROP TABLE IF EXISTS t; CREATE TABLE t (n int, body text)")
    with ExitStack() as servers, ExitStack() as front:
        replicas = [servers.enter_context(serve({"DATABASE_URL": postgres.url})) for _ in "12"]
        address = front.enter_context(proxy_before(replicas, request.param, tmp_path))
        channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
        yield Site(postgres, replicas, address, front.enter_context(channel), servers)


def test_a_connection_of_a_driver_carries_any_amount(site: Site) -> None:
    with closing(pgkeel.connect(f"pgkeel://{site.address}")) as connection:
        for n in range(8):
            connection.execute("INSERT INTO t VALUES (%s, %s)", (n, "x" * 500_000))
        connection.commit()
    assert site.postgres.query("SELECT sum(length(body)) FROM t") == ["4000000"]


@pytest.mark.parametrize(
    "code",
    [
        "FOR i IN 1..20 LOOP RAISE NOTICE '%', repeat('x', 200); END LOOP; RAISE 'no'",
        "RAISE USING MESSAGE = t, DETAIL = t, HINT = t, SCHEMA = t, TABLE = t, COLUMN = t",
    ],
    ids=["notices", "texts"],
)
def test_a_long_failure_gets_through(site: Site, code: str) -> None:
    with pytest.raises(grpc.RpcError) as raised:
        site.query(f"DO $$DECLARE t text := repeat('€', 3000); BEGIN {code}; END$$")
    assert raised.value.code() == grpc.StatusCode.FAILED_PRECONDITION


def test_a_running_call_finishes_and_later_ones_find_the_replica_that_is_up(site: Site) -> None:
    site.replicas[1].stop()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(site.query, "INSERT INTO t SELECT 1 FROM pg_sleep(1)")
        sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
        site.replicas[0].daemon.wait_for(
            "the call", lambda: running.done() or site.postgres.query(sleeping)
        )
        site.replicas[0].stop()
        running.result()
    site.start_again(1)
    for _ in range(4):
        site.query("INSERT INTO t VALUES (1)")
    assert site.postgres.query("SELECT count(*) FROM t") == ["5"]


def test_a_rolling_restart_under_load_loses_no_write_and_repeats_none(site: Site) -> None:
    numbers, over = count(), threading.Event()
    acknowledged: list[str] = []
    failed: list[str] = []

    def write() -> None:
        while not over.is_set():
            n = str(next(numbers))
            try:
                site.query(f"INSERT INTO t VALUES ({n})")
                acknowledged.append(n)
            except grpc.RpcError:
                failed.append(n)

    def await_more_writes() -> None:
        enough = len(acknowledged) + 30
        site.replicas[0].daemon.wait_for("writes", lambda: len(acknowledged) > enough)

    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write) for _ in range(4)]
        try:
            for index in (0, 1):
                await_more_writes()
                site.replicas[index].stop()
                site.start_again(index)
            await_more_writes()
        finally:
            over.set()
    for writer in writers:
        writer.result()

    stored = site.postgres.query("SELECT n FROM t")
    assert len(stored) == len(set(stored))
    assert set(acknowledged) <= set(stored)
    print(f"{len(failed)} of {len(failed) + len(acknowledged)} calls failed")
