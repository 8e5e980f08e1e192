"""Time limits, cancel(), Ctrl-C and cancelled tasks all stop the statement in PostgreSQL."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from flavours import Connect
from judge import BLOCKED_SQL, Judge

import pgkeel
from harness.proxy import Proxy
from pgkeel import Connection, Outcome, TransactionStatus, errors

SLEEP = "SELECT pg_sleep(600)"


@contextmanager
def out_of_time() -> Iterator[None]:
    with pytest.raises(errors.OperationalError) as raised:
        yield
    # On a busy machine the time may run out while the statement waits for a connection.
    timed_out = raised.type is errors.QueryCanceled and raised.value.code == "timeout"
    assert timed_out or raised.value.outcome is Outcome.NOT_EXECUTED


def test_a_statements_timeout_is_its_own(auto: Connection) -> None:
    cursor = auto.cursor()
    for run in (
        lambda: cursor.execute(SLEEP, timeout=0.05),
        lambda: cursor.executemany(SLEEP, [(), ()], timeout=0.05),
        lambda: list(cursor.stream(SLEEP, timeout=0.05)),
        lambda: cursor.copy(f"COPY ({SLEEP}) TO STDOUT", timeout=0.05).__enter__(),
    ):
        with out_of_time():
            run()
    assert auto.execute("SELECT 1 FROM pg_sleep(0.1)").fetchone() == (1,)
    with pytest.raises(errors.ProgrammingError, match="timeout must be a positive time"):
        auto.execute("SELECT 1", timeout=0)


def test_a_connections_timeout_is_the_default(connect: Connect, url: str) -> None:
    conn = connect(f"{url}?timeout=50ms", autocommit=True)
    assert conn.execute("SELECT 1 FROM pg_sleep(0.1)", timeout=100).fetchone() == (1,)
    with out_of_time():
        conn.execute(SLEEP)
    conn.timeout = None
    assert conn.execute("SELECT 1 FROM pg_sleep(0.1)").fetchone() == (1,)


def test_a_named_cursors_timeout_covers_its_fetches(conn: Connection) -> None:
    cursor = conn.cursor("slow")
    with out_of_time():
        cursor.execute(SLEEP, timeout=0.1).fetchone()


def test_a_timeout_holds_when_the_server_is_silent(connect: Connect, proxy: Proxy) -> None:
    conn = connect(f"pgkeel://{proxy.address}", autocommit=True)
    conn.execute("SELECT 1")
    proxy.mute_after(b"unheard")
    with pytest.raises(errors.OperationalError, match="did not answer") as raised:
        conn.execute("SELECT 'unheard'", timeout=0.01)
    assert raised.value.outcome is Outcome.UNKNOWN
    assert conn.execute("SELECT 1").fetchone() == (1,)


def test_cancel_stops_only_the_running_statement(
    auto: Connection, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    with judge.blocking():
        running = threads.submit(auto.execute, BLOCKED_SQL)
        judge.await_waiters(1)
        assert auto.info.transaction_status is TransactionStatus.ACTIVE
        auto.cancel()
        with pytest.raises(errors.QueryCanceled) as raised:
            running.result()
        assert (raised.value.code, raised.value.outcome) == ("cancelled", Outcome.ROLLED_BACK)
        judge.await_waiters(0)
    auto.cancel()
    assert auto.execute("SELECT 1 FROM pg_sleep(0.05)").fetchone() == (1,)


def test_ctrl_c_stops_the_statement(url: str, judge: Judge, threads: ThreadPoolExecutor) -> None:
    def press() -> None:
        judge.await_waiters(1)
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    # A shell starts its background jobs with the signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pgkeel.connect(url, autocommit=True) as conn, judge.blocking():
        with pytest.raises(KeyboardInterrupt) as raised:
            threads.submit(press)
            conn.execute(f"INSERT INTO numbers VALUES (1); {BLOCKED_SQL}")
        judge.await_waiters(0)
        assert "ROLLED_BACK" in raised.value.__notes__[0]
        assert conn.execute("TABLE numbers").fetchall() == []
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("times", [1, 2, 5])
def test_a_cancelled_task_stops_its_statement_and_its_block(
    url: str, judge: Judge, times: int
) -> None:
    async def work(conn: pgkeel.AsyncConnection) -> None:
        async with conn.transaction():
            await conn.execute("INSERT INTO numbers VALUES (1)")
            await conn.execute(BLOCKED_SQL)

    async def main() -> None:
        async with await pgkeel.AsyncConnection.connect(url, autocommit=True) as conn:
            task = asyncio.create_task(work(conn))
            await asyncio.to_thread(judge.await_waiters, 1)
            for _ in range(times):
                task.cancel()
                await asyncio.sleep(0)
            with pytest.raises(asyncio.CancelledError):
                await task
            await asyncio.to_thread(judge.await_waiters, 0)
            # If even the rollback is interrupted, the connection is closed instead.
            if times < 3 or not conn.closed:
                assert await (await conn.execute("TABLE numbers")).fetchall() == []
                assert conn.info.transaction_status is TransactionStatus.IDLE

    with judge.blocking():
        asyncio.run(main())
    assert judge.numbers() == []


def test_cancelling_at_any_moment_never_mixes_up_answers(url: str) -> None:
    async def main() -> None:
        async with await pgkeel.AsyncConnection.connect(url, autocommit=True) as conn:
            for n in range(100):
                task = asyncio.create_task(conn.execute("SELECT -1"))
                for _ in range(2):
                    await asyncio.sleep(n % 4 / 2000)
                    task.cancel()
                await asyncio.wait([task])
                assert task.cancelled() or await task.result().fetchall() == [(-1,)]
                assert await (await conn.execute("SELECT %s", [n])).fetchall() == [(n,)]

    asyncio.run(main())


def test_a_connection_outlives_its_event_loop(url: str) -> None:
    conn = asyncio.run(pgkeel.AsyncConnection.connect(url))
    for _ in range(2):
        assert asyncio.run(conn.execute("SELECT 1")).rowcount == 1
    asyncio.run(conn.close())
