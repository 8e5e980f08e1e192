"""Keyed and buffered writes."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from uuid import uuid4

import pytest
from flavours import Connect
from judge import Judge, eventually

from harness.postgres import Postgres
from harness.proxy import Proxy
from harness.server import behind_a_link, serve
from pgkeel import Connection, Write, WriteState, dict_row, errors

INSERT = "INSERT INTO numbers VALUES (%s) RETURNING n"


@pytest.fixture
def key() -> str:
    return str(uuid4())


def test_a_key_applies_a_write_once(connect: Connect, judge: Judge, key: str) -> None:
    conn = connect(row_factory=dict_row)
    assert conn.write_status(key).state is WriteState.NOT_FOUND
    for duplicate in (False, True):
        write = conn.write(INSERT, [1], key=key, timeout=25)
        assert write == Write(WriteState.COMMITTED, duplicate, 1, [{"n": 1}])
    with pytest.raises(errors.ProgrammingError, match="key"):
        conn.write(INSERT, [2], key=key)
    assert (judge.numbers(), conn.write_status(key).state) == ([1], WriteState.COMMITTED)


def test_a_failed_batch_leaves_nothing_and_frees_its_key(
    conn: Connection, judge: Judge, key: str
) -> None:
    with pytest.raises(errors.UniqueViolation):
        conn.write_batch([(INSERT, [1]), (INSERT, [1])], key=key)
    write = conn.write_batch([(INSERT, [2]), (INSERT, [3])], key=key)
    assert (write.rowcount, write.rows, judge.numbers()) == (2, [(2,), (3,)], [2, 3])


def test_a_write_needs_a_key_and_no_transaction(conn: Connection, key: str) -> None:
    with pytest.raises(errors.ProgrammingError, match="key must be"):
        conn.write(INSERT, [1], key="")
    conn.execute("SELECT 1")
    with pytest.raises(errors.ProgrammingError, match="cannot run in a transaction"):
        conn.write(INSERT, [1], key=key)


def test_a_write_whose_answer_is_lost_is_settled_by_its_key(
    connect: Connect, proxy: Proxy, judge: Judge, threads: ThreadPoolExecutor, key: str
) -> None:
    conn = connect(f"pgkeel://{proxy.address}", connect_timeout=200)
    proxy.mute_after(key.encode())
    writing = threads.submit(conn.write, INSERT, [1], key=key)
    eventually("PostgreSQL has committed", judge.numbers)
    proxy.cut()
    assert writing.result() == Write(WriteState.COMMITTED, True, 1, [(1,)])


def test_a_buffered_write_is_applied_when_the_database_is_back(
    connect: Connect, postgres: Postgres, judge: Judge, tmp_path: Path, key: str
) -> None:
    with behind_a_link(postgres, PGKEEL_SPOOL_DIR=str(tmp_path)) as (server, link):
        backend, link.backend = link.backend, None
        link.cut()
        conn = connect(f"pgkeel://{server.address}")
        with pytest.raises(errors.OperationalError):
            conn.write(INSERT, [1], key=key)
        for name in (key, f"{key}-clash"):
            write = conn.write(INSERT, [1], key=name, buffer=True)
            assert write == Write(WriteState.BUFFERED, False, -1, [])
        assert conn.write_status(key).state is WriteState.BUFFERED
        link.backend = backend
        eventually("the second is rejected", lambda: conn.write_status(name).failure)
        status = conn.write_status(name)
    assert status.failure is not None
    assert (status.state, status.failure.postgres.sqlstate) == (WriteState.DEAD_LETTER, "23505")
    assert judge.numbers() == [1]


def test_a_write_without_a_limit_gets_the_servers_maximum(
    connect: Connect, postgres: Postgres
) -> None:
    guess = {"PGKEEL_ADAPTIVE_TIMEOUT": "false", "PGKEEL_BASE_TIMEOUT": "100ms"}
    with serve({"DATABASE_URL": postgres.url, **guess}) as server:
        conn = connect(f"pgkeel://{server.address}")
        assert conn.write("SELECT 1 FROM pg_sleep(0.3)", key=str(uuid4())).rows == [(1,)]
