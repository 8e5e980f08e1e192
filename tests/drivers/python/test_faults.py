"""Restarts and broken connections: what is unseen, what is reported, and what is never repeated."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from flavours import Connect
from judge import BLOCKED_SQL, Judge, eventually

import pgkeel
from harness.postgres import Postgres
from harness.proxy import Proxy, proxy_to
from harness.server import behind_a_link, serve
from pgkeel import Connection, Outcome, errors
from pgkeel._options import parse_options
from pgkeel._transport.stream import Parcel, Stream
from pgkeel._transport.waiting import run, until
from pgkeel.v1.session_pb2 import SessionRequest, SessionResponse

INSERT = "INSERT INTO numbers VALUES (%s)"


@pytest.fixture
def through(proxy: Proxy) -> str:
    return f"pgkeel://{proxy.address}"


def test_a_rolling_restart_is_unseen(
    connect: Connect, postgres: Postgres, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    env = {"DATABASE_URL": postgres.url}
    numbers, written, stop = itertools.count(), list[int](), threading.Event()

    def write(conn: Connection) -> None:
        conn.execute(INSERT, [n := next(numbers)])
        conn.commit()
        written.append(n)

    def keep_writing(conn: Connection) -> None:
        while not stop.is_set():
            write(conn)

    with ExitStack() as stack:
        old = stack.enter_context(serve(env))
        balancer = stack.enter_context(proxy_to(old.address))
        stack.callback(stop.set)
        url = f"pgkeel://{balancer.address}"
        idle = [connect(url, autocommit=n % 2 == 0) for n in range(20)]
        busy = [threads.submit(keep_writing, connect(url, autocommit=n < 2)) for n in range(4)]
        for _ in range(2):
            list(map(write, idle))
            new = stack.enter_context(serve(env))
            balancer.backend = new.address
            old.stop()
            old = new
        list(map(write, idle))
        stop.set()
        for writer in busy:
            writer.result()
    assert judge.numbers() == sorted(written) == list(range(next(numbers)))


def test_a_statement_waits_for_a_restart_in_place(
    connect: Connect, postgres: Postgres, threads: ThreadPoolExecutor
) -> None:
    env = {"DATABASE_URL": postgres.url}
    with serve(env) as first:
        address = first.address
        conn = connect(f"pgkeel://{address}?connect_timeout=200", autocommit=True)
        conn.execute("SELECT 1")
    waiting = threads.submit(conn.execute, "SELECT 2")
    with serve(env, listen=address):
        assert waiting.result().fetchone() == (2,)


def test_a_server_that_stays_away_is_reported_and_may_come_back(
    connect: Connect, proxy: Proxy, through: str
) -> None:
    conn = connect(through, autocommit=True)
    backend, proxy.backend = proxy.backend, None
    proxy.cut()
    with pytest.raises(errors.OperationalError, match=proxy.address) as raised:
        conn.execute("SELECT 1", timeout=0.01)
    assert (raised.value.outcome, raised.value.retryable) == (Outcome.NOT_EXECUTED, True)
    proxy.backend = backend
    assert conn.execute("SELECT 1").fetchone() == (1,)


def test_a_cut_between_transactions_is_unseen(connect: Connect, proxy: Proxy, through: str) -> None:
    conn = connect(through, settings={"app.kept": "yes"})
    for _ in range(3):
        assert conn.execute("SHOW app.kept").fetchone() == ("yes",)
        conn.commit()
        proxy.cut()


@pytest.mark.parametrize("how", ["commit()", "COMMIT", "/**/ END", "autocommit"])
def test_a_cut_during_commit_is_unknown_and_never_repeated(
    connect: Connect,
    proxy: Proxy,
    through: str,
    judge: Judge,
    threads: ThreadPoolExecutor,
    how: str,
) -> None:
    conn = connect(through, autocommit=how == "autocommit")
    insert = "INSERT INTO numbers SELECT count(*) FROM numbers"
    sql = {"commit()": "COMMIT", "autocommit": insert}.get(how, how)
    if not conn.autocommit:
        conn.execute(insert)
    proxy.mute_after(sql.encode())
    committing = threads.submit(conn.commit if how == "commit()" else lambda: conn.execute(sql))
    eventually("PostgreSQL has committed", judge.numbers)
    proxy.cut()
    with pytest.raises(errors.OperationalError, match="outcome is unknown") as raised:
        committing.result()
    assert (raised.value.outcome, raised.value.retryable) == (Outcome.UNKNOWN, False)
    assert conn.broken is not conn.autocommit
    if conn.autocommit:
        conn.execute("SELECT 1")
    assert (judge.numbers(), proxy.sent.count(sql.encode())) == ([0], 1)


def test_a_cut_between_pgkeel_and_postgres_during_commit_is_unknown(
    connect: Connect, postgres: Postgres, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    with behind_a_link(postgres) as (server, link):
        conn = connect(f"pgkeel://{server.address}")
        conn.execute(INSERT, [1])
        link.mute_after(b"COMMIT")
        committing = threads.submit(conn.commit)
        eventually("PostgreSQL has committed", judge.numbers)
        link.cut()
        with pytest.raises(errors.OperationalError) as raised:
            committing.result()
    assert (raised.value.outcome, conn.broken, judge.numbers()) == (Outcome.UNKNOWN, True, [1])


def test_a_cut_inside_a_transaction_is_rolled_back(
    connect: Connect, proxy: Proxy, through: str, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    conn = connect(through)
    conn.execute(INSERT, [1])
    with judge.blocking():
        running = threads.submit(conn.execute, BLOCKED_SQL)
        judge.await_waiters(1)
        proxy.cut()
        with pytest.raises(errors.OperationalError) as raised:
            running.result()
        judge.await_waiters(0)
    assert (raised.value.outcome, conn.broken, judge.numbers()) == (Outcome.ROLLED_BACK, True, [])


@pytest.mark.parametrize("state", ["BEGIN", "SET app.a = 1"])
@pytest.mark.parametrize("fault", ["cut", "backend ends", "backend ends in a statement"])
def test_state_is_never_lost_silently(
    connect: Connect, proxy: Proxy, through: str, judge: Judge, state: str, fault: str
) -> None:
    conn = connect(through, autocommit=True)
    conn.execute(state)
    (pid,) = conn.execute("SELECT pg_backend_pid()").fetchone()
    sql = "INSERT INTO numbers VALUES (1)"
    if fault == "cut":
        proxy.cut()
    elif fault == "backend ends":
        assert judge.value("SELECT pg_terminate_backend(%s, 60000)", [pid])
    else:
        sql = f"SELECT pg_terminate_backend({pid}), pg_sleep(600)"
    with pytest.raises(errors.OperationalError, match="connection has ended"):
        conn.execute(sql)
    assert (conn.closed, conn.broken, judge.numbers()) == (True, True, [])
    with pytest.raises(errors.OperationalError, match="connection is lost"):
        conn.commit()


def test_with_does_not_pass_a_lost_transaction_for_committed(
    connect: Connect, proxy: Proxy, through: str
) -> None:
    with pytest.raises(errors.OperationalError, match="has ended"), connect(through) as conn:
        conn.execute(INSERT, [1])
        proxy.cut()


@pytest.mark.parametrize(("default", "option"), [("false", "true"), ("true", "false")])
def test_wait_for_database_overrides_the_servers_default(
    connect: Connect, postgres: Postgres, threads: ThreadPoolExecutor, default: str, option: str
) -> None:
    with behind_a_link(postgres, PGKEEL_WAIT_FOR_DATABASE=default) as (server, link):
        backend, link.backend = link.backend, None
        link.cut()
        conn = connect(f"pgkeel://{server.address}?wait_for_database={option}")
        if option == "false":
            with pytest.raises(errors.OperationalError) as raised:
                conn.execute("SELECT 1")
            assert raised.value.code in ("connection_failed", "circuit_open")
            return
        waiting = threads.submit(conn.execute, "SELECT 1")
        refused = link.accepted
        eventually("pgkeel has tried again and again", lambda: link.accepted > refused + 4)
        link.backend = backend
        assert waiting.result().fetchone() == (1,)
        conn.close()


def test_an_aged_grpc_connection_is_replaced_unseen(connect: Connect, postgres: Postgres) -> None:
    env = {"DATABASE_URL": postgres.url, "PGKEEL_MAX_CONNECTION_AGE": "200ms"}
    with serve(env) as server, proxy_to(server.address) as proxy:
        url = f"pgkeel://{proxy.address}"
        pinned, free = connect(url, autocommit=True), connect(url, autocommit=True)
        pinned.execute("SET app.a = 1")
        eventually("it has reconnected", lambda: free.execute("SELECT 1") and proxy.accepted > 3)
        assert pinned.execute("SHOW app.a").fetchone() == ("1",)
        pinned.close()


def test_the_servers_last_words_survive_a_write_that_fails(postgres: Postgres) -> None:
    """With answers unread, the status is held back, and so the failed write is known first."""
    with serve({"DATABASE_URL": postgres.url}) as server, proxy_to(server.address) as proxy:
        stream = Stream(parse_options(f"pgkeel://{proxy.address}", {}), "Session")
        stream.send(Parcel(SessionRequest(script="SELECT 1;" * 20).SerializeToString()))
        eventually("the first answer has come", stream.readable)
        server.stop()
        late = Parcel(SessionRequest(script="SELECT 2").SerializeToString())
        while stream.writable():  # until a write has failed, and the rest pile up
            stream.send(late)
            time.sleep(0.01)
        answers = []
        while run(until(stream, stream.readable, None)) and (answer := stream.take()):
            answers.append(answer)
    assert SessionResponse.FromString(answers[-1]).HasField("ready")
    assert stream.end is not None
    assert stream.end.message.startswith("[shutting_down]")


def test_a_request_past_the_limit_is_refused_and_costs_nothing(auto: Connection) -> None:
    with pytest.raises(pgkeel.ProgrammingError, match="PGKEEL_MAX_REQUEST_BYTES"):
        auto.execute("SELECT %s", [bytes(17 << 20)])
    assert auto.execute("SELECT 1").fetchone() == (1,)
