"""Threads and tasks that share a connection take turns. Closing and cancelling need none."""

import asyncio
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from flavours import Connect
from judge import BLOCKED_SQL, Judge

import pgkeel
from pgkeel import Connection, Outcome, errors

LOAD = "COPY numbers FROM STDIN"
COUNT = "SELECT count(*) FROM numbers"
MANY = "SELECT generate_series(1, 50000)"


def test_a_thread_waits_for_anothers_copy(url: str, threads: ThreadPoolExecutor) -> None:
    with pgkeel.connect(url) as conn:
        conn.execute("CREATE TEMP TABLE numbers (n int)")
        for other, rows in ((lambda: conn.execute(COUNT), 1), (conn.commit, 2), (conn.rollback, 2)):
            with conn.cursor().copy(LOAD) as copy:
                waiting = threads.submit(other)
                assert not wait([waiting], 0.1).done
                copy.write_row([1])
            if (cursor := waiting.result()) is not None:
                assert cursor.fetchone() == (rows,)
            assert conn.execute(COUNT).fetchone() == (rows,)


@pytest.mark.parametrize("ending", [list, lambda rows: rows.close()], ids=["read", "left"])
def test_a_thread_waits_for_anothers_stream(
    url: str, threads: ThreadPoolExecutor, ending: type[list[object]]
) -> None:
    with pgkeel.connect(url, autocommit=True) as conn:
        rows = conn.cursor().stream(MANY)
        next(rows)
        waiting = threads.submit(conn.execute, "SELECT -1")
        assert not wait([waiting], 0.1).done
        ending(rows)
        assert waiting.result().fetchall() == [(-1,)]


def test_a_task_waits_for_anothers_copy_and_stream(url: str, judge: Judge) -> None:
    async def main() -> None:
        async with await pgkeel.AsyncConnection.connect(url, autocommit=True) as conn:
            async with conn.cursor().copy(LOAD) as copy:
                given_up, waiting = (asyncio.create_task(conn.execute(COUNT)) for _ in range(2))
                assert not (await asyncio.wait([given_up, waiting], timeout=0.1))[0]
                given_up.cancel()
                with pytest.raises(errors.ProgrammingError, match="middle of a"):
                    await conn.execute(COUNT)
                await copy.write_row([1])
            assert await (await waiting).fetchall() == [(1,)]

            rows = conn.cursor().stream(MANY)
            await anext(rows)
            waiting = asyncio.create_task(conn.execute(COUNT))
            assert len([row async for row in rows]) == 49999
            assert await (await waiting).fetchall() == [(1,)]

    asyncio.run(main())


def test_one_copy_after_another_starves_nobody(
    url: str, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    with pgkeel.connect(url, autocommit=True) as conn:
        with conn.cursor().copy(LOAD):
            waiting = threads.submit(conn.execute, COUNT)
            wait([waiting], 0.1)
        for n in range(100):
            if not waiting.done():
                with conn.cursor().copy(LOAD) as copy:
                    copy.write_row([n])
        assert waiting.result().fetchone()[0] < 100


def test_a_copy_that_waits_for_its_waiter_is_no_deadlock(
    url: str, judge: Judge, threads: ThreadPoolExecutor, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr("pgkeel._protocol.turns.PATIENCE", 0.1)
    with pgkeel.connect(url) as conn, conn.cursor().copy(LOAD) as copy:
        with pytest.raises(errors.ProgrammingError, match="middle of a"):
            threads.submit(conn.execute, COUNT).result()
        copy.write_row([1])
    assert judge.numbers() == [1]


def test_closing_stops_a_running_statement_and_those_that_wait(
    conn: Connection, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    conn.execute("INSERT INTO numbers VALUES (1)")
    with judge.blocking():
        running = threads.submit(conn.execute, BLOCKED_SQL)
        judge.await_waiters(1)
        committing = threads.submit(conn.commit)
        threads.submit(conn.close).result(60)
        with pytest.raises(errors.OperationalError) as raised:
            running.result()
        with pytest.raises(errors.OperationalError, match="closed"):
            committing.result()
        judge.await_waiters(0)
    assert raised.value.outcome in (Outcome.ROLLED_BACK, Outcome.UNKNOWN)
    assert (conn.closed, conn.broken, judge.numbers()) == (True, False, [])


@pytest.mark.parametrize("stop", ["close", "cancel"])
def test_closing_and_cancelling_do_not_wait_for_a_copy(
    connect: Connect, judge: Judge, threads: ThreadPoolExecutor, stop: str
) -> None:
    conn = connect(autocommit=True)
    with pytest.raises(errors.OperationalError), conn.cursor().copy(LOAD) as copy:
        copy.write_row([1])
        threads.submit(getattr(conn, stop)).result(20)
        while True:
            copy.write("2" * 200_000)
    assert judge.numbers() == []


def test_a_block_whose_end_is_cancelled_in_the_queue_commits_nothing(
    url: str, judge: Judge
) -> None:
    async def main() -> None:
        conn = await pgkeel.AsyncConnection.connect(url, autocommit=True)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(None) as limit, conn.transaction():
                await conn.execute("INSERT INTO numbers VALUES (1)")
                running = asyncio.create_task(conn.execute(BLOCKED_SQL))
                await asyncio.to_thread(judge.await_waiters, 1)
                limit.reschedule(0)
        assert conn.closed  # or the next statement would join a transaction that nobody ends
        with pytest.raises(errors.OperationalError):
            await running

    with judge.blocking():
        asyncio.run(main())
        judge.await_waiters(0)
    assert judge.numbers() == []
