"""A subclass is stored as its value, however it prints itself."""

import enum
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Network
from typing import Any
from uuid import UUID

import pytest
from flavours import Connect
from judge import Judge

import pgkeel
from pgkeel import Connection, Json, Jsonb, errors
from pgkeel.sql import SQL, Identifier

# A class, its arguments, and another valid value of the type for its subclass to print.
CASES: list[tuple[type, tuple[Any, ...], str]] = [
    (str, ("a",), "b"),
    (int, (1,), "2"),
    (int, (10**30,), "2"),
    (float, (19.99,), "2"),
    (Decimal, ("19.994",), "19.99"),
    (bytes, (b"a",), "62"),
    (date, (2001, 2, 3), "2001-03-02"),
    (time, (1, 2, 3, 4), "01:02"),
    (datetime, (2001, 2, 3, 4, 5, 6, 7, UTC), "2001-02-03 04:05"),
    (timedelta, (-1, 2, 3), "1 day"),
    (UUID, ("1" * 32,), "2" * 32),
    (IPv4Address, ("10.0.0.1",), "10.0.0.0"),
    (IPv4Interface, ("10.0.0.1/8",), "10.0.0.1"),
    (IPv6Network, ("1::/16",), "2::/16"),
]


@pytest.mark.parametrize(("cls", "arguments", "printed"), CASES, ids=lambda case: str(case)[:25])
def test_a_subclass_is_stored_as_psycopg_stores_its_base(
    url: str, judge: Judge, cls: type, arguments: tuple[Any, ...], printed: str
) -> None:
    printers = ("__str__", "__repr__", "__format__", "isoformat", "hex")
    odd = type("Odd", (cls,), dict.fromkeys(printers, lambda *_: printed))(*arguments)
    plain = cls(*arguments)
    expected = judge.value("SELECT %s::text", [plain])
    with pgkeel.connect(url) as conn:
        assert conn.execute("SELECT %s::text", [odd]).fetchone() == (expected,)
        name = (
            "text" if cls is str else judge.value("SELECT pg_typeof(%s)::text", [cls(*arguments)])
        )
        conn.execute(f"CREATE TEMP TABLE stored (v {name}) ON COMMIT DROP")
        conn.execute(f"INSERT INTO stored SELECT unnest(%s::{name}[])", [[odd]])
        conn.execute("INSERT INTO stored SELECT (%s::stored).*", [(odd,)])
        conn.execute(SQL("INSERT INTO stored VALUES ({})").format(odd))
        with conn.cursor().copy("COPY stored FROM STDIN") as copy:
            copy.write_row([odd])
        assert conn.execute("SELECT v::text FROM stored").fetchall() == [(expected,)] * 4


class Tenant(str, enum.Enum):  # noqa: UP042
    SHOP = "shop"


class Level(int, enum.Enum):
    HIGH = 3


class Rate(Decimal, enum.Enum):
    FULL = "0.19"


class Right(enum.Flag):
    READ = 1


@pytest.mark.parametrize("member", [Tenant.SHOP, Level.HIGH, Right.READ], ids=repr)
def test_an_enum_is_stored_as_psycopg_stores_it(
    conn: Connection, judge: Judge, member: enum.Enum
) -> None:
    sql = "SELECT %s::text, %s::text[]"
    expected = judge.connection.execute(sql, [member, [member]]).fetchone()
    assert conn.execute(sql, [member, [member]]).fetchone() == expected


def test_enums_keep_their_values_in_json_and_settings(connect: Connect) -> None:
    conn = connect(settings={"app.tenant": Tenant.SHOP, "app.level": Level.HIGH})
    sql = "SELECT current_setting('app.tenant'), current_setting('app.level'), %s, %s"
    row = conn.execute(sql, [Rate.FULL, Jsonb([Tenant.SHOP, Level.HIGH, 19.99])]).fetchone()
    assert row == ("shop", "3", Decimal("0.19"), ["shop", 3, 19.99])


class Escaping(str):
    """Changes what is joined to it, as markupsafe's Markup does."""

    def replace(self, *arguments: Any) -> "Escaping":  # noqa: ANN401
        return Escaping(str.replace(self, *arguments))

    def __radd__(self, other: str) -> "Escaping":
        return Escaping(other.replace('"', "&#34;") + str(self))


def test_text_that_escapes_its_neighbours_is_plain_text(conn: Connection) -> None:
    sql = SQL("SELECT %s AS {}").format(Identifier(Escaping("a")))
    cursor = conn.execute(sql, [[Json(0, dumps=lambda _: Escaping("7"))]])
    assert (cursor.description or [])[0].name == "a"
    assert cursor.fetchone() == ([7],)


class Signed(timedelta):
    """As pendulum's Duration, its seconds have the sign of the whole."""

    seconds = -3600


def test_a_duration_with_fields_of_its_own_keeps_its_length(conn: Connection) -> None:
    assert conn.execute("SELECT %s", [Signed(hours=-1)]).fetchone() == (timedelta(hours=-1),)


class Ages(timedelta):
    """As pandas' Timedelta may, it keeps its length outside the timedelta."""

    def total_seconds(self) -> float:
        return 1e15


class NotATime(datetime):
    """As pandas' NaT, it equals nothing."""

    def __ne__(self, other: object) -> bool:
        return True


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        (NotATime(1, 1, 1), "send None"),
        (Ages(), "send it as text"),
        (Right(0), r"send its \.value"),
        (IPv6Address("fe80::1%eth0"), "leave it out"),
    ],
    ids=["NaT", "duration", "flag", "zone"],
)
def test_what_has_no_value_in_postgres_says_what_to_send(
    conn: Connection, value: object, advice: str
) -> None:
    with pytest.raises(errors.DataError, match=advice):
        conn.execute("SELECT %s", [value])
