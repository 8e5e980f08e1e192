"""The pinning option, and settings that are carried from one connection to the next."""

import pytest
from flavours import Connect
from judge import Judge

from harness.postgres import Postgres
from harness.proxy import Proxy
from harness.server import serve
from pgkeel import Connection, errors
from pgkeel._options import parse_options

SET = "SET work_mem = '77MB'"
INSERT = "INSERT INTO numbers VALUES (1)"


@pytest.fixture
def carrying(connect: Connect) -> Connection:
    return connect(autocommit=True, pinning="when_needed")


@pytest.mark.parametrize(
    ("query", "pinned_by_a_read", "pinned_by_set"),
    [
        ("", False, True),
        ("pinning=sticky", False, True),
        ("pinning=when_needed", False, False),
        ("pinning=always", True, True),
        ("pinning=when_needed&pin=true", True, True),
    ],
)
def test_the_option_says_what_pins(
    connect: Connect, url: str, query: str, pinned_by_a_read: bool, pinned_by_set: bool
) -> None:
    conn = connect(f"{url}?{query}", autocommit=True)
    conn.execute("SELECT 1")
    assert conn.info.pinned is pinned_by_a_read
    conn.execute(SET)
    assert conn.info.pinned is pinned_by_set
    assert conn.execute("SHOW work_mem").fetchone() == ("77MB",)


def test_always_pins_on_a_server_that_knows_only_pin() -> None:
    assert parse_options("pgkeel://h?pinning=always&pin=false", {}).pin


def test_more_connections_than_the_pool_has_each_keep_their_setting(connect: Connect) -> None:
    conns = [connect(pinning="when_needed") for _ in range(25)]
    for n, conn in enumerate(conns):
        conn.execute(f"SET app.tenant = {n}")
        conn.commit()
    for n, conn in enumerate(conns):
        assert conn.execute("SHOW app.tenant").fetchone() == (str(n),)
        conn.rollback()
        assert (conn.info.pinned, conn.info.carried) == (False, True)


def test_a_role_that_a_block_sets_holds(carrying: Connection, auto: Connection) -> None:
    # The one role that every login has, when it owns its database.
    carrying.execute("DO 'BEGIN SET ROLE pg_database_owner; END'")
    assert auto.execute("SELECT current_user = session_user").fetchone() == (True,)
    assert carrying.execute("SELECT current_user").fetchone() == ("pg_database_owner",)
    assert (carrying.info.pinned, carrying.info.carried) == (False, True)


def test_closing_a_held_cursor_unpins(carrying: Connection) -> None:
    with carrying.cursor("held", withhold=True) as cursor:
        cursor.execute("SELECT generate_series(1, 2)")
        assert (cursor.fetchone(), carrying.info.pinned) == ((1,), True)
    assert not carrying.info.pinned


def test_a_keyed_write_is_refused_while_settings_are_carried(
    carrying: Connection, judge: Judge
) -> None:
    key = judge.value("SELECT gen_random_uuid()::text")
    carrying.execute(SET)
    with pytest.raises(errors.ProgrammingError, match="carries settings"):
        carrying.write(INSERT, key=key)
    assert judge.numbers() == []
    carrying.execute("RESET work_mem")
    carrying.write(INSERT, key=key)
    assert judge.numbers() == [1]


def test_carried_settings_outlive_a_failure(carrying: Connection) -> None:
    carrying.execute(SET)
    with pytest.raises(errors.QueryCanceled):
        carrying.execute("SELECT pg_sleep(3600)", timeout=0.5)
    assert carrying.execute("SHOW work_mem").fetchone() == ("77MB",)


@pytest.mark.parametrize("how", ["shutdown", "cut"])
def test_the_loss_of_carried_settings_is_an_error(
    connect: Connect, postgres: Postgres, proxy: Proxy, judge: Judge, how: str
) -> None:
    with serve({"DATABASE_URL": postgres.url, "PGKEEL_SHUTDOWN_TIMEOUT": "1s"}) as old:
        new, proxy.backend = proxy.backend, old.address
        conn = connect(f"pgkeel://{proxy.address}?pinning=when_needed", autocommit=True)
        conn.execute(SET)
        proxy.backend = new
        if how == "shutdown":
            old.stop()
        else:
            proxy.cut()
        for _ in range(2):
            with pytest.raises(errors.OperationalError):
                conn.execute(INSERT)
    assert (conn.broken, judge.numbers()) == (True, [])
