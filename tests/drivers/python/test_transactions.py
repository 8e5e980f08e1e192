"""Transactions, their modes, and what a connection holds."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from flavours import Connect
from judge import Judge, eventually

import pgkeel
from harness.proxy import Proxy
from pgkeel import Connection, Outcome, TransactionStatus, errors

INSERT = "INSERT INTO numbers VALUES (%s)"


def test_work_is_kept_only_by_commit(conn: Connection, judge: Judge) -> None:
    conn.execute(INSERT, [1])
    assert (judge.numbers(), conn.info.transaction_status) == ([], TransactionStatus.INTRANS)
    conn.commit()
    conn.execute(INSERT, [2])
    conn.rollback()
    conn.execute(INSERT, [3])
    conn.close()
    assert (judge.numbers(), conn.closed, conn.broken) == ([1], True, False)
    with pytest.raises(errors.OperationalError, match="closed"):
        conn.commit()


def test_with_commits_unless_there_is_an_exception(connect: Connect, judge: Judge) -> None:
    with connect() as kept:
        kept.execute(INSERT, [1])
    with pytest.raises(KeyError), connect() as dropped:
        dropped.execute(INSERT, [2])
        raise KeyError
    assert (judge.numbers(), kept.closed, dropped.closed) == ([1], True, True)


def test_committing_a_failed_transaction_is_an_error(conn: Connection, judge: Judge) -> None:
    conn.execute(INSERT, [1])
    with pytest.raises(errors.UniqueViolation):
        conn.execute(INSERT, [1])
    assert conn.info.transaction_status is TransactionStatus.INERROR
    with pytest.raises(errors.InFailedSqlTransaction):
        conn.execute("SELECT 1")
    with pytest.raises(errors.DatabaseError, match="cannot commit") as raised:
        conn.commit()
    assert (raised.value.outcome, judge.numbers()) == (Outcome.ROLLED_BACK, [])
    assert conn.execute("SELECT 1").fetchone() == (1,)


def test_blocks_nest_as_savepoints(auto: Connection, judge: Judge) -> None:
    with auto.transaction():
        auto.execute(INSERT, [1])
        with pytest.raises(errors.UniqueViolation), auto.transaction('a "b";'):
            auto.execute(INSERT, [2])
            auto.execute(INSERT, [1])
        with auto.transaction(force_rollback=True):
            auto.execute(INSERT, [3])
        with auto.transaction() as outer:
            auto.execute(INSERT, [4])
            with auto.transaction():
                raise pgkeel.Rollback(outer)
        with auto.transaction():
            auto.execute(INSERT, [5])
        with pytest.raises(errors.ProgrammingError, match="inside a transaction"):
            auto.commit()
        assert judge.numbers() == []
    with auto.transaction():
        auto.execute(INSERT, [6])
        raise pgkeel.Rollback
    assert (judge.numbers(), auto.info.transaction_status) == ([1, 5], TransactionStatus.IDLE)


def test_a_block_that_ends_inside_a_stream_keeps_nothing(auto: Connection, judge: Judge) -> None:
    with pytest.raises(errors.ProgrammingError, match="middle of a stream"), auto.transaction():
        auto.execute(INSERT, [1])
        stream = auto.cursor().stream("SELECT generate_series(1, 1e12::int8)")
        next(stream)
    auto.execute(INSERT, [2])
    assert judge.numbers() == [2]


def test_modes_reach_postgres_and_pin_nothing(conn: Connection) -> None:
    conn.isolation_level = pgkeel.IsolationLevel.SERIALIZABLE
    conn.read_only = conn.deferrable = True
    modes = conn.execute(
        "SELECT current_setting('transaction_' || unnest(%s::text[]))",
        [["isolation", "read_only", "deferrable"]],
    )
    assert modes.fetchall() == [("serializable",), ("on",), ("on",)]
    with pytest.raises(errors.ProgrammingError, match="autocommit cannot change"):
        conn.autocommit = True
    conn.commit()
    assert not conn.info.pinned


def test_a_serialization_failure_is_retryable(connect: Connect) -> None:
    both = [connect(), connect()]
    for n, conn in enumerate(both):
        conn.isolation_level = pgkeel.IsolationLevel.SERIALIZABLE
        conn.execute("INSERT INTO numbers SELECT count(*) + %s FROM numbers", [n])
    both[0].commit()
    with pytest.raises(errors.SerializationFailure) as raised:
        both[1].commit()
    assert (raised.value.retryable, both[1].closed) == (True, False)


def test_the_read_only_option_holds_in_autocommit(connect: Connect, url: str) -> None:
    with pytest.raises(errors.ReadOnlySqlTransaction):
        connect(f"{url}?read_only=true", autocommit=True).execute(INSERT, [1])


def test_settings_pin_nothing_and_set_does(connect: Connect, url: str) -> None:
    conn = connect(f"{url}?settings.app.a=1+2", settings={"app.b": 3}, autocommit=True)
    sql = "SELECT current_setting('app.a'), current_setting('app.b')"
    assert (conn.execute(sql).fetchone(), conn.info.pinned) == (("1 2", "3"), False)
    conn.execute("SET app.b = 4")
    assert (conn.execute(sql).fetchone(), conn.info.pinned) == (("1 2", "4"), True)


def test_a_refused_setting_is_named(connect: Connect) -> None:
    with pytest.raises(errors.ProgrammingError, match="statement_timeout"):
        connect(settings={"statement_timeout": "1"}).execute("SELECT 1")


def test_pin_keeps_state_that_pgkeel_cannot_see(connect: Connect, judge: Judge) -> None:
    judge.connection.execute("CREATE SEQUENCE counter OWNED BY numbers.n")
    conn = connect(pin=True, autocommit=True)
    conn.execute("SELECT nextval('counter')")
    assert conn.execute("SELECT currval('counter')").fetchone() == (1,)


def test_locks_end_with_the_connection(connect: Connect, url: str, judge: Judge) -> None:
    def locks() -> object:
        return judge.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'")

    conn, forgotten = connect(autocommit=True), pgkeel.connect(url)
    conn.execute("SELECT pg_advisory_lock(2)")
    forgotten.execute("SELECT pg_advisory_lock(3)")
    assert locks() == 2
    conn.terminate()
    del forgotten
    eventually("the locks are free", lambda: locks() == 0)


@pytest.mark.parametrize(
    "sql",
    [
        "INSERT INTO numbers VALUES (1), (1)",
        "INSERT INTO numbers VALUES (NULL)",
        "SELECT 1 / 0",
        "SELECT nope(1)",
        "SELEC",
        "SELECT 1;\nSELECT 'é', nope",
        "DO $$ BEGIN RAISE 'no' USING HINT = 'why', DETAIL = 'what'; END $$",
    ],
)
def test_errors_have_the_fields_of_psycopgs(auto: Connection, judge: Judge, sql: str) -> None:
    with pytest.raises(psycopg.Error) as expected:
        judge.connection.execute(sql)
    with pytest.raises(pgkeel.Error) as raised:
        auto.execute(sql)
    error = raised.value
    assert [c.__name__ for c in type(error).__mro__] == [c.__name__ for c in expected.type.__mro__]
    theirs = {name: getattr(expected.value.diag, name) for name in vars(error.diag)}
    assert vars(error.diag) == theirs | {"severity": expected.value.diag.severity_nonlocalized}
    assert (error.sqlstate, error.code) == (expected.value.sqlstate, "query_error")
    assert error.outcome in (Outcome.NOT_EXECUTED, Outcome.ROLLED_BACK)
    assert str(error) == str(expected.value)


def test_every_sqlstate_has_the_standard_class_that_psycopg_gives_it() -> None:
    members = vars(psycopg.errors).values()
    classes = [cls for cls in members if isinstance(getattr(cls, "sqlstate", None), str)]
    assert len(classes) > 200
    for theirs in classes:
        ours = errors.lookup(theirs.sqlstate)
        standard = ours.__mro__[1] if ours.sqlstate else ours
        assert standard.__name__ == theirs.__mro__[1].__name__, theirs
        assert ours.sqlstate is None or ours.__name__ == theirs.__name__
    assert errors.lookup("UNIQUE_VIOLATION") is errors.UniqueViolation
    with pytest.raises(KeyError):
        errors.lookup("unique")


def test_threads_may_share_a_connection(auto: Connection, threads: ThreadPoolExecutor) -> None:
    answers = threads.map(lambda n: auto.execute("SELECT %s", [n]).fetchone()[0], range(50))
    assert list(answers) == list(range(50))


def test_200_open_connections_share_a_pool_of_10_and_one_socket(
    connect: Connect, proxy: Proxy, judge: Judge, threads: ThreadPoolExecutor
) -> None:
    connections = [connect(f"pgkeel://{proxy.address}") for _ in range(200)]

    def work(n: int) -> int:
        conn = connections[n % 200]
        (backends,) = conn.execute(
            "SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'pgkeel%'"
        ).fetchone()
        conn.execute(INSERT, [n])
        conn.commit()
        return int(backends)

    backends = [*threads.map(work, range(200)), *threads.map(work, range(200, 400))]
    assert judge.numbers() == list(range(400))
    assert proxy.accepted == 1
    assert 1 <= max(backends) <= 10 + 3  # one that the pool has replaced takes a moment to go
