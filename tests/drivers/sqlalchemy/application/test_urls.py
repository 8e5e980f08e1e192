"""What a URL and create_engine's arguments can say."""

import logging
from pathlib import Path
from urllib.parse import quote, urlencode

import pytest
from sqlalchemy import URL, Engine, NullPool, PoolResetState, create_engine, event, text
from sqlalchemy.exc import DBAPIError, ProgrammingError
from sqlalchemy.ext.asyncio import create_async_engine

import pgkeel
from harness.credentials import Credentials
from harness.server import serve

from deployment import Deployment, MakeEngine

TOKEN = "a+token/with@some&punctuation%3F?#="


def show(engine: Engine, setting: str) -> str:
    with engine.connect() as connection:
        return str(connection.scalar(text(f"SHOW {setting}")))


def test_settings_apply_and_pin_nothing(deployment: Deployment, make_engine: MakeEngine) -> None:
    settings = {"settings.search_path": '"a b+c", public', "settings.TimeZone": "Asia/Tokyo"}
    engine = make_engine(f"{deployment.url}?{urlencode(settings)}&wait_for_database=true")
    assert show(engine, "search_path") == '"a b+c", public'
    assert show(engine, "TimeZone") == "Asia/Tokyo"
    deployment.wait_until_nothing_is_held()


def test_pin_keeps_a_connection(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(f"{deployment.url}?pin=true")
    show(engine, "work_mem")
    assert deployment.gauge("pgkeel_sessions", "pinned") == 1
    engine.dispose()
    deployment.wait_until_nothing_is_held()


def test_when_needed_a_set_pins_nothing(deployment: Deployment, make_engine: MakeEngine) -> None:
    engine = make_engine(f"{deployment.url}?pinning=when_needed")
    with engine.begin() as connection:
        connection.execute(text("SET work_mem = '77MB'"))
    assert deployment.gauge("pgkeel_sessions", "pinned") == 0
    assert show(engine, "work_mem") == "77MB"


def test_discarding_on_return_unpins(deployment: Deployment, engine: Engine) -> None:
    """The recipe in docs/python.md."""

    @event.listens_for(engine, "reset")
    def unpin(dbapi_connection: pgkeel.Connection, record: object, state: PoolResetState) -> None:
        if state.asyncio_safe and dbapi_connection.info.pinned:
            dbapi_connection.rollback()
            before, dbapi_connection.autocommit = dbapi_connection.autocommit, True
            dbapi_connection.execute("DISCARD ALL")
            dbapi_connection.autocommit = before

    with engine.connect() as connection:
        connection.execute(text("SET work_mem = '77MB'"))
        connection.commit()
        assert deployment.gauge("pgkeel_sessions", "pinned") == 1
    deployment.wait_until_nothing_is_held()
    assert show(engine, "work_mem") == "4MB"


def test_tokens_and_certificates(
    deployment: Deployment, make_engine: MakeEngine, tmp_path: Path
) -> None:
    files = Credentials(tmp_path, "pgkeel.test")
    (tmp_path / "tokens").write_text(f"shop:{TOKEN}\n")
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    env = {
        "DATABASE_URL": deployment.postgres.url,
        "PGKEEL_TOKENS_FILE": files.path("tokens"),
        "PGKEEL_TLS_CERT_FILE": files.path("server.crt"),
        "PGKEEL_TLS_KEY_FILE": files.path("server.key"),
        "PGKEEL_TLS_CLIENT_CA_FILE": files.path("ca.crt"),
    }
    tls = {
        "tls": "true",
        "server_name": "pgkeel.test",
        "ca_file": files.path("ca.crt"),
        "cert_file": files.path("operator.crt"),
        "key_file": files.path("operator.key"),
    }
    with serve(env) as server:
        host, port = server.address.split(":")
        bare = URL.create("postgresql+pgkeel", host=host, port=int(port), query=tls)
        engines = [
            make_engine(f"postgresql+pgkeel://:{quote(TOKEN, '')}@{host}:{port}?{urlencode(tls)}"),
            make_engine(bare.set(password=TOKEN)),
            make_engine(bare.set(username="ignored", password=TOKEN)),
            make_engine(bare.update_query_dict({"token": TOKEN})),
            make_engine(bare.update_query_dict({"token_file": files.path("token")})),
            make_engine(bare, connect_args={"token": TOKEN}),
        ]
        assert [show(engine, "work_mem") for engine in engines] == ["4MB"] * len(engines)
        with pytest.raises(DBAPIError) as caught:
            make_engine(bare.set(password="not-the-token-at-all")).connect()
        assert caught.value.orig.code == "unauthenticated"
        assert "not-the-token" not in str(caught.value)


def test_a_bad_url_names_its_fault(deployment: Deployment, make_engine: MakeEngine) -> None:
    faults = {
        "/shop": "the server chooses the database",
        "?sslmode=require": "Unknown option sslmode",
        "?timeout=soon": "timeout must be a positive time",
        "?pinning=never": "pinning must be when_needed, sticky or always",
        "?pin=true&pin=false": "gives pin twice",
    }
    for ending, message in faults.items():
        with pytest.raises(ProgrammingError, match=message):
            make_engine(deployment.url + ending).connect()


def test_without_a_pool_each_connection_is_new(make_engine: MakeEngine) -> None:
    engine = make_engine(poolclass=NullPool)
    with engine.begin() as connection:
        connection.execute(text("SET work_mem = '77MB'"))
    assert show(engine, "work_mem") == "4MB"


async def test_the_application_may_open_connections_itself(deployment: Deployment) -> None:
    url = f"pgkeel://{deployment.server.address}?settings.work_mem=77MB"
    engine = create_engine("postgresql+pgkeel://", creator=lambda: pgkeel.connect(url))
    assert show(engine, "work_mem") == "77MB"
    engine.dispose()

    async_engine = create_async_engine(
        "postgresql+pgkeel://", async_creator=lambda: pgkeel.AsyncConnection.connect(url)
    )
    async with async_engine.connect() as connection:
        assert await connection.scalar(text("SHOW work_mem")) == "77MB"
    await async_engine.dispose()


def test_notices_are_logged(engine: Engine, caplog: pytest.LogCaptureFixture) -> None:
    caplog.set_level(logging.INFO, "sqlalchemy.dialects.postgresql")
    with engine.connect() as connection:
        connection.execute(text("DO 'BEGIN RAISE WARNING ''mind the step''; END'"))
    assert "WARNING: mind the step" in caplog.messages
