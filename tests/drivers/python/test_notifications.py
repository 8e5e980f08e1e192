"""Subscriptions, and the gaps in them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from flavours import Connect
from judge import Judge

from harness.postgres import Postgres
from harness.proxy import proxy_to
from harness.server import behind_a_link
from pgkeel import Connection, Gap, Notify, errors


def test_notifications_come_in_order(conn: Connection, judge: Judge) -> None:
    with conn.listen("jobs", "Mixed Case") as events:
        assert events.get(timeout=0) is None
        judge.connection.execute("SELECT pg_notify('jobs', g::text) FROM generate_series(1, 50) g")
        judge.connection.execute('NOTIFY other; NOTIFY "Mixed Case"')
        expected = [*(Notify("jobs", str(n)) for n in range(1, 51)), Notify("Mixed Case", "")]
        assert [event for _, event in zip(expected, events, strict=False)] == expected
    assert events.get() is None


def test_closing_ends_another_threads_wait(conn: Connection, threads: ThreadPoolExecutor) -> None:
    events = conn.listen("jobs")
    reading = threads.submit(list, events)
    conn.execute("SELECT 1")
    events.close()
    assert reading.result() == []


@pytest.mark.parametrize("cause", ["connection_lost", "resubscribed"])
def test_a_break_is_a_gap(connect: Connect, postgres: Postgres, judge: Judge, cause: str) -> None:
    with (
        behind_a_link(postgres) as (server, behind),
        proxy_to(server.address) as before,
        connect(f"pgkeel://{before.address}").listen("jobs") as events,
    ):
        broken = before if cause == "resubscribed" else behind
        backend, broken.backend = broken.backend, None
        broken.cut()
        assert events.get(timeout=0.1) is None
        broken.backend = backend
        gap = events.get()
        assert isinstance(gap, Gap)
        assert gap.cause == cause
        judge.connection.execute("NOTIFY jobs, 'after'")
        assert events.get() == Notify("jobs", "after")


def test_bad_subscriptions_are_refused(conn: Connection) -> None:
    for channels in ([], ["x" * 64], [["jobs"]]):
        with pytest.raises(errors.ProgrammingError, match="channel"):
            conn.listen(*channels)
    with pytest.raises(errors.ProgrammingError, match=r"connection's listen\(\)"):
        conn.execute("LISTEN jobs")
