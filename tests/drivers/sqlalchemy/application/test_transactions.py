"""Isolation, read-only, autocommit, streaming and two-phase commit."""

import pytest
from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import DBAPIError, InternalError, InvalidRequestError, OperationalError

from pgkeel import Outcome

from deployment import POOL_SIZE, Deployment, MakeEngine

NOTES = "SELECT note FROM notes ORDER BY note"
PREPARED = "SELECT gid FROM pg_prepared_xacts"
DEFAULT_MODES = ("read committed", "off", "off")
STRICT = {
    "isolation_level": "SERIALIZABLE",
    "postgresql_readonly": True,
    "postgresql_deferrable": True,
}


@pytest.fixture(autouse=True)
def notes(deployment: Deployment) -> None:
    deployment.postgres.query("CREATE TABLE notes (note text)")


def write(connection: Connection, note: str) -> None:
    connection.execute(text("INSERT INTO notes VALUES (:note)"), {"note": note})


def modes(connection: Connection) -> tuple[str, ...]:
    names = ("isolation", "read_only", "deferrable")
    return tuple(connection.scalar(text(f"SHOW transaction_{name}")) for name in names)


@pytest.mark.parametrize("level", ["READ UNCOMMITTED", "REPEATABLE READ", "SERIALIZABLE"])
def test_an_engines_level_holds_for_every_transaction(make_engine: MakeEngine, level: str) -> None:
    with make_engine(isolation_level=level).connect() as connection:
        for _ in range(2):
            assert connection.get_isolation_level() == level
            assert modes(connection)[0] == level.lower()
            connection.commit()


def test_a_connections_modes_end_when_it_is_returned(make_engine: MakeEngine) -> None:
    engine = make_engine(pool_size=1)
    with engine.connect().execution_options(**STRICT) as connection:
        assert modes(connection) == ("serializable", "on", "on")
        with pytest.raises(InternalError, match="ReadOnlySqlTransaction"):
            write(connection, "no")
    with engine.connect() as connection:
        assert modes(connection) == DEFAULT_MODES


def test_a_returned_connection_leaves_read_only_to_the_database(make_engine: MakeEngine) -> None:
    engine = make_engine(pool_size=1)
    engine.connect().execution_options(postgresql_readonly=True).close()
    with engine.connect() as connection:
        assert connection.connection.driver_connection.read_only is None


def test_no_option_lifts_a_urls_read_only(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(f"{deployment.url}?read_only=true")
    for options in ({"postgresql_readonly": False}, {"isolation_level": "AUTOCOMMIT"}):
        with (
            engine.connect().execution_options(**options) as connection,
            pytest.raises(DBAPIError, match="ReadOnlySqlTransaction"),
        ):
            write(connection, "no")


def test_idle_connections_hold_nothing(deployment: Deployment, make_engine: MakeEngine) -> None:
    count = 5 * POOL_SIZE
    engine = make_engine(pool_size=count, pool_pre_ping=True, isolation_level="REPEATABLE READ")
    for _ in range(2):
        connections = [engine.connect() for _ in range(count)]
        for connection in connections:
            connection.execution_options(**STRICT)
            assert connection.get_isolation_level() == "SERIALIZABLE"
        deployment.wait_until_nothing_is_held()
        for connection in connections:
            connection.execute(text(NOTES), execution_options={"stream_results": True}).all()
            connection.close()
        deployment.wait_until_nothing_is_held()
    assert engine.pool.checkedin() == count


def test_a_serialization_failure_keeps_the_connection(make_engine: MakeEngine) -> None:
    engine = make_engine(isolation_level="SERIALIZABLE")
    with engine.connect() as first, engine.connect() as second:
        for connection in (first, second):
            connection.execute(text(NOTES))
            write(connection, "mine")
        first.commit()
        with pytest.raises(OperationalError) as caught:
            second.commit()
        assert caught.value.orig.sqlstate == "40001"
        assert not caught.value.connection_invalidated


def test_autocommit_needs_no_commit(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(pool_size=1, pool_pre_ping=True)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        write(connection, "kept")
        connection.execute(text("CREATE INDEX CONCURRENTLY ON notes (note)"))
        deployment.wait_until_nothing_is_held()
    with engine.connect() as connection:
        write(connection, "rolled back")
    assert deployment.postgres.query(NOTES) == ["kept"]


def test_a_ping_keeps_autocommit(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(pool_size=1, pool_pre_ping=True, isolation_level="AUTOCOMMIT")
    for note in "ab":
        with engine.connect() as connection:
            write(connection, note)
    assert deployment.postgres.query(NOTES) == ["a", "b"]


def test_streamed_rows_are_fetched_as_they_are_read(engine: Engine) -> None:
    with engine.connect() as connection:
        connection.execute(text("CREATE SEQUENCE made"))
        query = text("SELECT nextval('made') FROM generate_series(1, :rows)")
        with connection.execute(query, {"rows": 1000}, execution_options={"yield_per": 10}) as rows:
            assert [row[0] for row in rows.fetchmany(10)] == list(range(1, 11))
            assert connection.scalar(text("SELECT currval('made')")) < 100
            assert len(rows.all()) == 990
        assert connection.scalar(text("SELECT count(*) FROM pg_cursors WHERE name <> ''")) == 0


@pytest.mark.parametrize("prepare", [True, False])
def test_two_phases_commit_or_roll_back(
    deployment: Deployment, engine: Engine, prepare: bool
) -> None:
    with engine.connect() as connection:
        for end in ("commit", "rollback"):
            transaction = connection.begin_twophase("it's 100% \\ :mine")
            write(connection, end)
            if prepare:
                transaction.prepare()
                assert deployment.postgres.query(PREPARED) == ["it's 100% \\ :mine"]
                deployment.wait_until_nothing_is_held()
            getattr(transaction, end)()
        write(connection, "never committed")
    assert deployment.postgres.query(NOTES) == ["commit"]
    assert deployment.postgres.query(PREPARED) == []


def test_prepared_transactions_are_recovered(deployment: Deployment, engine: Engine) -> None:
    for name in ("kept", "dropped"):
        with engine.connect() as connection:
            transaction = connection.begin_twophase(name)
            write(connection, name)
            transaction.prepare()
            connection.invalidate()
    with engine.connect() as connection:
        assert sorted(connection.recover_twophase()) == ["dropped", "kept"]
        connection.commit_prepared("kept", recover=True)
        connection.rollback_prepared("dropped", recover=True)
        assert connection.recover_twophase() == []
    assert deployment.postgres.query(NOTES) == ["kept"]


def test_a_failed_transaction_is_not_reported_as_prepared(engine: Engine) -> None:
    with engine.connect() as connection:
        transaction = connection.begin_twophase()
        with pytest.raises(DBAPIError, match="DivisionByZero"):
            connection.execute(text("SELECT 1 / 0"))
        with pytest.raises(DBAPIError) as caught:
            transaction.prepare()
        assert caught.value.orig.outcome is Outcome.ROLLED_BACK


def test_two_phases_refuse_autocommit(make_engine: MakeEngine) -> None:
    with (
        make_engine(isolation_level="AUTOCOMMIT").connect() as connection,
        pytest.raises(InvalidRequestError, match="AUTOCOMMIT"),
    ):
        connection.begin_twophase()
