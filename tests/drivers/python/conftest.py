import asyncio
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import psycopg
import pytest
from flavours import Awaited, Connect, running_loop
from judge import Judge

import pgkeel
from harness.postgres import Postgres, private_postgres
from harness.proxy import Proxy, proxy_to
from harness.server import Server, serve


@pytest.fixture(scope="session")
def postgres() -> Iterator[Postgres]:
    with private_postgres() as postgres:
        yield postgres


@pytest.fixture(scope="session")
def server(postgres: Postgres) -> Iterator[Server]:
    # Neither a busy machine nor the faults of one test may look like an outage to the next.
    lenient = {
        "PGKEEL_BREAKER_FAILURE_THRESHOLD": "1000",
        "PGKEEL_CONNECT_TIMEOUT": "60s",
        "PGKEEL_HEALTH_FAILURE_THRESHOLD": "1000",
        "PGKEEL_STALL_TIMEOUT": "60s",
    }
    with serve({"DATABASE_URL": postgres.url, "POOL_MAX_SIZE": "10", **lenient}) as server:
        yield server


@pytest.fixture(scope="session")
def url(server: Server) -> str:
    return f"pgkeel://{server.address}"


@pytest.fixture(scope="session")
def direct(postgres: Postgres) -> Iterator[psycopg.Connection[Any]]:
    # pgkeel's own formats, whatever the database's. psycopg cannot read some of the others.
    formats = "TimeZone=UTC IntervalStyle=postgres extra_float_digits=3 bytea_output=hex"
    options = " ".join(f"-c {setting}" for setting in formats.split())
    with psycopg.connect(postgres.url, autocommit=True, options=options) as connection:
        connection.execute("SET DateStyle = ISO")  # which keeps the order of day and month
        yield connection


@pytest.fixture
def judge(direct: psycopg.Connection[Any]) -> Judge:
    """Also makes an empty table, numbers (n int PRIMARY KEY)."""
    direct.execute("DROP TABLE IF EXISTS numbers; CREATE TABLE numbers (n int PRIMARY KEY)")
    return Judge(direct)


@pytest.fixture(scope="session")
def loop() -> Iterator[asyncio.AbstractEventLoop]:
    with running_loop() as loop:
        yield loop


@pytest.fixture(params=["blocking", "asyncio"])
def connect(
    request: pytest.FixtureRequest, url: str, loop: asyncio.AbstractEventLoop, judge: Judge
) -> Iterator[Connect]:
    """A test that uses this runs once with each kind of connection."""
    opened: list[pgkeel.Connection] = []

    def connect(url: str = url, **options: Any) -> pgkeel.Connection:  # noqa: ANN401
        api = pgkeel if request.param == "blocking" else Awaited(pgkeel.AsyncConnection, loop)
        opened.append(cast(Any, api).connect(url, **options))
        return opened[-1]

    yield connect
    for connection in opened:
        connection.close()


@pytest.fixture
def conn(connect: Connect) -> pgkeel.Connection:
    return connect()


@pytest.fixture
def auto(connect: Connect) -> pgkeel.Connection:
    return connect(autocommit=True)


@pytest.fixture
def proxy(server: Server) -> Iterator[Proxy]:
    """In front of pgkeel."""
    with proxy_to(server.address) as proxy:
        yield proxy


@pytest.fixture
def threads() -> Iterator[ThreadPoolExecutor]:
    executor = ThreadPoolExecutor(200)
    yield executor
    executor.shutdown(wait=False)  # a test that failed may have left one blocked
