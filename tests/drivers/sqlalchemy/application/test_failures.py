"""Timeouts, lost connections and restarts, as an application sees them."""

import gc
import threading

import pytest
from sqlalchemy import Engine, create_engine, func, select, text
from sqlalchemy.exc import OperationalError, ProgrammingError

from harness.processes import daemon
from harness.server import FREE_PORTS, SERVER, Server, serve
from pgkeel import Outcome
from pgkeel._transport.network import network

from deployment import Deployment, MakeEngine
from relay import relay_to

PID = select(func.pg_backend_pid())
LIMIT = text("SELECT setting::int / 1000.0 FROM pg_settings WHERE name = 'statement_timeout'")


def test_a_timeout_stops_the_statement_and_keeps_the_connection(engine: Engine) -> None:
    sleep = text("SELECT pg_sleep(:seconds)")
    limited = {"pgkeel_timeout": 0.3}
    calls = [
        (limited, {"seconds": 500}),
        (limited, [{"seconds": 0}, {"seconds": 500}]),
        ({**limited, "stream_results": True}, {"seconds": 500}),
    ]
    with engine.connect() as connection:
        for options, parameters in calls:
            connection.execute(PID)  # so that the limit cannot end a wait for a connection
            with pytest.raises(OperationalError) as caught:
                connection.execute(sleep, parameters, execution_options=options).all()
            assert caught.value.orig.code == "timeout"
            assert not caught.value.connection_invalidated
            connection.rollback()
            assert connection.scalar(LIMIT) > 300


def test_the_nearest_timeout_wins(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(f"{deployment.url}?timeout=100")
    with engine.connect() as connection:
        assert 0 < connection.scalar(LIMIT) <= 100
    with engine.execution_options(pgkeel_timeout=400).connect() as connection:
        assert 300 < connection.scalar(LIMIT) <= 400
        assert 100 < connection.scalar(LIMIT, execution_options={"pgkeel_timeout": 200}) <= 200


def test_a_timeout_must_be_a_positive_time(engine: Engine) -> None:
    with engine.connect() as connection:
        for timeout in (0, -1, "soon", True, float("nan"), float("inf")):
            with pytest.raises(ProgrammingError, match="pgkeel_timeout must be a positive time"):
                connection.execute(PID, execution_options={"pgkeel_timeout": timeout})


def test_a_lost_transaction_is_a_disconnect(deployment: Deployment, engine: Engine) -> None:
    with engine.connect() as connection:
        deployment.end_backend(connection.scalar(PID))
        with pytest.raises(OperationalError) as caught:
            connection.execute(PID)
        assert caught.value.connection_invalidated
        connection.rollback()
        assert connection.scalar(select(1)) == 1


def test_a_commit_that_is_cut_has_an_unknown_outcome(
    deployment: Deployment, engine: Engine
) -> None:
    deployment.postgres.query("""
        CREATE TABLE notes (id serial);
        CREATE FUNCTION die() RETURNS trigger LANGUAGE plpgsql AS
          'BEGIN PERFORM nextval(''notes_id_seq''), pg_terminate_backend(pg_backend_pid()),
             pg_sleep(500); END';
        CREATE CONSTRAINT TRIGGER die AFTER INSERT ON notes INITIALLY DEFERRED
          FOR EACH ROW EXECUTE FUNCTION die()""")
    with pytest.raises(OperationalError) as caught, engine.begin() as connection:
        connection.execute(text("INSERT INTO notes VALUES (0)"))
    assert caught.value.orig.outcome is Outcome.UNKNOWN
    assert caught.value.connection_invalidated
    assert deployment.postgres.query("SELECT last_value, is_called FROM notes_id_seq") == ["1|t"]


def test_a_ping_replaces_a_pinned_connection_that_was_lost(
    deployment: Deployment, make_engine: MakeEngine
) -> None:
    engine = make_engine(pool_size=1, pool_pre_ping=True)
    with engine.begin() as connection:
        connection.execute(text("SET work_mem = '77MB'"))
        pid = connection.scalar(PID)
    deployment.end_backend(pid)
    with engine.connect() as connection:
        assert connection.scalar(text("SHOW work_mem")) == "4MB"


def test_a_ping_replaces_a_connection_whose_path_was_cut_unseen(
    deployment: Deployment, make_engine: MakeEngine
) -> None:
    with relay_to(deployment.server.address) as relay:
        url = f"postgresql+pgkeel://127.0.0.1:{relay.port}?connect_timeout=120"
        engine = make_engine(url, pool_size=1, pool_pre_ping=True, isolation_level="AUTOCOMMIT")
        engine.connect().close()
        relay.cut_at_next_request.set()
        with engine.connect() as connection:
            assert connection.scalar(select(1)) == 1
        assert not relay.cut_at_next_request.is_set()


def test_a_forgotten_connection_may_be_collected_on_the_drivers_thread(
    deployment: Deployment, caplog: pytest.LogCaptureFixture
) -> None:
    deployment.postgres.query("CREATE TABLE notes (note text PRIMARY KEY)")
    engine = create_engine(deployment.url, pool_size=1, max_overflow=0)
    insert, collected = text("INSERT INTO notes VALUES ('once')"), threading.Event()
    cycle = [engine.connect().execution_options(isolation_level="SERIALIZABLE")]
    cycle[0].execute(insert)
    cycle.append(cycle)
    gc.disable()
    try:
        del cycle
        network().call(lambda: (gc.collect(), collected.set()))
        assert collected.wait(60)
    finally:
        gc.enable()
    with engine.begin() as connection:
        assert connection.get_isolation_level() == "READ COMMITTED"
        connection.execute(insert)
    engine.dispose()
    assert (deployment.postgres.query("TABLE notes"), caplog.messages) == (["once"], [])


def test_pooled_connections_outlive_a_restart_of_pgkeel(
    deployment: Deployment, make_engine: MakeEngine
) -> None:
    env = {"DATABASE_URL": deployment.postgres.url}
    with serve(env) as first:
        address = first.address
        engine = make_engine(f"postgresql+pgkeel://{address}?connect_timeout=120", pool_size=1)
        with engine.connect() as connection:
            before = connection.connection.driver_connection
    with daemon([SERVER], {**env, **FREE_PORTS, "PGKEEL_LISTEN": address}) as second:
        second.wait_for("it was ready again", lambda: Server(second).events("ready"))
        with engine.connect() as connection:
            assert connection.scalar(select(1)) == 1
            assert connection.connection.driver_connection is before
