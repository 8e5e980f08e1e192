"""Values go to PostgreSQL and back, and psycopg must see the same ones."""

import enum
import json
import math
from collections.abc import Iterator
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from ipaddress import ip_address, ip_interface, ip_network
from typing import Any
from zoneinfo import ZoneInfo

import psycopg
import psycopg.types.multirange
import psycopg.types.range
import pytest
from flavours import Connect
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from judge import Judge

import pgkeel
from pgkeel import Connection, Json, Jsonb, Multirange, Range, errors
from pgkeel.sql import SQL
from pgkeel.types.range import Int8Range

QUICK = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)

AWKWARD = st.sampled_from(
    ["NULL", "", " ", '"', "\\", '""', "{", "}", "(", ",", "\\N", "'", "%s", "\t\n\r"]
)
LETTERS = st.characters(min_codepoint=1, exclude_categories=["Cs"])
TEXTS = st.one_of(
    st.text(LETTERS),
    st.lists(AWKWARD).map("".join),
    # Around the lengths at which a cell's mark grows by a byte.
    st.sampled_from([126, 127, 128, 16382, 16383, 16384]).map(lambda size: "x" * size),
)
ZONES = st.integers(-57599, 57599).map(lambda offset: timezone(timedelta(seconds=offset)))
MOMENTS = st.datetimes(datetime(1, 1, 2), datetime(9999, 12, 30), timezones=ZONES)
DECIMALS = st.decimals(allow_nan=False, allow_infinity=False)
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(LETTERS),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(LETTERS), inner),
    max_leaves=5,
)


def ranges(points: st.SearchStrategy[Any], bounds: list[str]) -> st.SearchStrategy[Range[Any]]:
    def make(ends: list[Any], kind: str, low: bool, high: bool) -> Range[Any]:
        return Range(min(ends) if low else None, max(ends) if high else None, kind)

    ends = st.lists(points, min_size=2, max_size=2, unique=True)
    made = st.builds(make, ends, st.sampled_from(bounds), st.booleans(), st.booleans())
    return made | st.just(Range(empty=True))


VALUES: dict[str, st.SearchStrategy[Any]] = {
    "bool": st.booleans(),
    "int8": st.integers(-(2**63), 2**63 - 1),
    "numeric": st.integers(-(10**40), 10**40) | DECIMALS,
    "float8": st.floats(allow_nan=False),
    "text": TEXTS,
    "bytea": st.binary(),
    "date": st.dates(),
    "time": st.times(),
    "timetz": st.times(timezones=ZONES),
    "timestamp": st.datetimes(),
    "timestamptz": MOMENTS,
    "interval": st.timedeltas(),
    "uuid": st.uuids(),
    "inet": st.ip_addresses() | st.ip_addresses(v=4).map(lambda a: ip_interface((a, 9))),
    "cidr": st.ip_addresses().map(lambda address: ip_network((address, 20), strict=False)),
    "int8range": ranges(st.integers(-(2**62), 2**62), ["[)"]),
    "daterange": ranges(st.dates(), ["[)"]),
    "numrange": ranges(DECIMALS, ["[)", "(]", "()", "[]"]),
    "tstzrange": ranges(MOMENTS, ["[)", "(]"]),
    "tsmultirange": ranges(st.datetimes(), ["[]"]).map(lambda r: Multirange([r] if r else [])),
}


def ours(value: object) -> object:
    """A value of psycopg's, with pgkeel's kinds of range."""
    if isinstance(value, psycopg.types.range.Range):
        return Range(value.lower, value.upper, value.bounds, value.isempty)
    if isinstance(value, list | psycopg.types.multirange.Multirange):
        return [ours(element) for element in value]
    return value


@pytest.fixture(scope="module")
def shared(url: str) -> Iterator[Connection]:
    with pgkeel.connect(url, autocommit=True) as connection:
        yield connection


@pytest.mark.parametrize("name", VALUES)
@QUICK
@given(data=st.data())
def test_values_and_arrays_round_trip(
    shared: Connection, direct: psycopg.Connection[Any], name: str, data: st.DataObject
) -> None:
    value = data.draw(VALUES[name])
    same_kind = VALUES[name].filter(lambda v: name != "numeric" or type(v) is type(value))
    row = data.draw(st.lists(st.none() | same_kind, max_size=3))
    nested = data.draw(st.booleans())
    array = [row, row] if row and nested else row
    echo = f"SELECT v, a, v::text, a::text FROM (SELECT %s::{name} v, %s::{name}[] a) t"
    *back, value_text, array_text = shared.execute(echo, [value, array]).fetchone()
    assert back == [value, array]
    literals = SQL(f"SELECT ({{}})::{name}, ({{}})::{name}[], %s").format(value, array)
    assert shared.execute(literals, [0]).fetchone() == (value, array, 0)
    # What PostgreSQL held is what was meant, and not merely an error that cancels out.
    judged = direct.execute(f"SELECT %s::{name}, %s::{name}[]", [value_text, array_text])
    assert ours(list(judged.fetchall()[0])) == [value, array]


@QUICK
@given(DOCUMENTS)
def test_json_round_trips(shared: Connection, document: object) -> None:
    params = [Json(document), Jsonb(document), [Jsonb(document), None]]
    row = shared.execute("SELECT %s, %s, %s", params).fetchone()
    assert row == (document, document, [document, None])


@QUICK
@given(st.lists(st.none() | TEXTS, min_size=2, max_size=4).map(tuple))
def test_texts_survive_records_and_copy(shared: Connection, row: tuple[str | None, ...]) -> None:
    fields = ", ".join(["%s::text"] * len(row))
    assert shared.execute(f"SELECT ROW({fields})", row).fetchone() == (row,)
    with shared.transaction(), shared.cursor() as cursor:
        columns = ", ".join(f"c{at} text" for at in range(len(row)))
        cursor.execute(f"CREATE TEMP TABLE copied ({columns}) ON COMMIT DROP")
        with cursor.copy("COPY copied FROM STDIN") as copy:
            copy.write_row(row)
        cursor.execute("INSERT INTO copied SELECT (%s::copied).*", [row])
        assert cursor.execute("TABLE copied").fetchall() == [row, row]
        with cursor.copy("COPY copied TO STDOUT") as copy:
            assert list(copy.rows()) == [row, row]


@pytest.mark.parametrize(
    "literal",
    [
        "'-0'::float8, 'Infinity'::float4, 0.1::float4, 'NaN'::float8",
        "'NaN'::numeric, '-Infinity'::numeric, 1.500, 5::oid, 'a'::char(3), 1::money",
        "'[0:1]={1,2}'::int[], '{}'::int[], '{{{a}}}'::name[], '{NULL,\"NULL\"}'::varchar[]",
        "'{(1,1),(0,0);(2,2),(1,1)}'::box[], '1 2'::int2vector, B'101', '<a/>'::xml",
        "ROW(), ROW(1, NULL, ''), ARRAY[ROW('a b', ROW('\"'))]",
        "'-1 day +02:03:04.05'::interval, '-100:00'::interval, '0'::interval",
        "'null'::jsonb, '1e2'::json, '::1'::inet, '10.0.0.1/8'::inet",
    ],
)
def test_odd_values_load_as_psycopg_loads_them(
    shared: Connection, judge: Judge, literal: str
) -> None:
    expected = judge.connection.execute(f"SELECT {literal}").fetchall()
    assert repr(shared.execute(f"SELECT {literal}").fetchall()) == repr(expected)


class Mood(enum.Enum):
    glad = 1


class Size(enum.IntEnum):
    LARGE = 9


@pytest.mark.parametrize(
    "value",
    [
        *[2**15 - 1, 2**15, -(2**15), -(2**31) - 1, 2**63, Size.LARGE, [1, 2**40]],
        *[math.inf, math.nan, Decimal("sNaN"), True, bytearray(b"\0"), memoryview(b"a"), [b"\\"]],
        *[time(1), time(1, tzinfo=UTC), datetime(1, 1, 1), datetime(2000, 1, 1, tzinfo=UTC)],
        *[ip_address("::1"), [date.max]],
    ],
    ids=repr,
)
def test_parameters_have_psycopgs_types(shared: Connection, judge: Judge, value: object) -> None:
    sql = "SELECT pg_typeof(%(v)s)::text, %(v)s::text"
    expected = judge.connection.execute(sql, {"v": value}).fetchone()
    assert shared.execute(sql, {"v": value}).fetchone() == expected


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("infinity", "date"),
        ("0044-03-15 BC", "date"),
        ("10000-01-01", "date"),
        ("-infinity", "timestamp"),
        ("0044-03-15 12:00:00 BC", "timestamp"),
        ("0044-03-15 12:00:00.5 BC", "timestamp"),
        ("0044-03-15 12:00:00.123456 BC", "timestamp"),
        ("0044-03-15 12:00:00+00 BC", "timestamptz"),
        ("0044-03-15 12:00:00.123456+00 BC", "timestamptz"),
        ("24:00:00", "time"),
        ("24:00:00+00", "timetz"),
        ("1 mon", "interval"),
        ("2000000000 days", "interval"),
        ("{infinity}", "_date"),
        ("[2000-01-01,infinity)", "daterange"),
    ],
)
def test_what_python_cannot_hold_is_an_error_or_its_text(url: str, text: str, name: str) -> None:
    with pgkeel.connect(url) as conn:
        sql = f"SELECT %s::{name} AS odd"
        with pytest.raises(errors.DataError, match=r'in column "odd".*Cast it to text'):
            conn.execute(sql, [text]).fetchall()
        conn.adapters.register_loader(name, str)
        assert conn.execute(sql, [text]).fetchall() == [(text,)]


@pytest.mark.parametrize(
    ("setting", "style"),
    [
        *[("DateStyle", style) for style in ("SQL, DMY", "Postgres", "German")],
        *[("IntervalStyle", style) for style in ("sql_standard", "iso_8601", "postgres_verbose")],
        ("bytea_output", "escape"),
        ("TimeZone", "Europe/Amsterdam"),
    ],
)
def test_another_output_style_never_gives_a_wrong_value(url: str, setting: str, style: str) -> None:
    values = [date(2001, 2, 3), datetime(1900, 2, 3, 4, tzinfo=UTC), b"\\\0a\xff"]
    values += [timedelta(days=-1, hours=2), timedelta(hours=-2), timedelta(days=3)]
    with pgkeel.connect(url, settings={setting: style}) as conn:
        for value in values:
            try:
                assert conn.execute("SELECT %s", [value]).fetchall() == [(value,)]
            except errors.DataError:
                assert setting.endswith("Style")


def test_a_late_bad_value_fails_the_fetch_and_not_the_statement(auto: Connection) -> None:
    cursor = auto.execute(
        "SELECT CASE g WHEN 20000 THEN 'infinity' ELSE '2000-01-01' END::date "
        "FROM generate_series(1, 60000) g"
    )
    assert cursor.fetchone() == (date(2000, 1, 1),)
    with pytest.raises(errors.DataError, match="infinity"):
        cursor.fetchall()


def test_months_can_be_counted_as_psycopg_counts_them(conn: Connection, judge: Judge) -> None:
    conn.adapters.register_loader("interval", pgkeel.approximate_interval)
    sql = "SELECT '-1 year -2 mons +3 days -04:00'::interval"
    assert conn.execute(sql).fetchone()[0] == judge.value(sql)


def test_users_types(conn: Connection) -> None:
    conn.execute("CREATE TYPE mood AS ENUM ('glad'); CREATE DOMAIN age AS int")
    row = conn.execute(
        "SELECT %s::mood, %s::mood[], '{1}'::age[]", [Mood.glad, ["glad"]]
    ).fetchone()
    assert row == ("glad", ["glad"], [1])
    conn.adapters.register_loader("mood", Mood.__getitem__)
    assert conn.execute("SELECT '{glad}'::mood[]").fetchone() == ([Mood.glad],)


def test_conversions_belong_to_one_connection(connect: Connect) -> None:
    conn, other = connect(), connect()
    conn.adapters.register_loader(1700, Fraction)
    conn.adapters.register_dumper(Fraction, lambda value: str(float(value)), "numeric")
    conn.adapters.json_loads = lambda text: json.loads(text, parse_float=Decimal)
    conn.adapters.json_dumps = lambda value: json.dumps(value, default=float).encode()
    half = Fraction(1, 2)
    params = [[half], Range(half, None), Json(half), Jsonb(0, dumps=lambda _: "7")]
    row = conn.execute("SELECT %s, %s, %s, %s", params).fetchone()
    assert repr(row) == repr(([half], Range(half, None), Decimal("0.5"), 7))
    assert repr(other.execute("SELECT 0.5, '0.5'::json").fetchone()) == "(Decimal('0.5'), 0.5)"


def test_a_time_needs_a_definite_offset(shared: Connection) -> None:
    with pytest.raises(errors.DataError, match="no offset"):
        shared.execute("SELECT %s", [time(1, tzinfo=ZoneInfo("Europe/Rome"))])


def test_a_row_too_large_to_pack_arrives_whole(conn: Connection) -> None:
    large = bytes(range(256)) * 12_000
    row = (large, 1, 0.1, True, None, date.min, [['a"', None]], [b"\0"], [1.5])
    sql = "SELECT %s, %s, %s, %s, %s, %s, %s::text[], %s, %s"
    assert conn.execute(sql, row).fetchall() == [row]


def test_a_range_may_name_its_type(shared: Connection) -> None:
    row = shared.execute("SELECT pg_typeof(%s)::text", [Int8Range(1, 2)]).fetchone()
    assert row == ("int8range",)


def test_a_range_knows_what_it_holds() -> None:
    assert [n in Range(1, 3, "(]") for n in range(5)] == [False, False, True, True, False]
    assert -9 in Range(None, 0) and 0 not in Range(empty=True)
    with pytest.raises(ValueError, match="bounds"):
        Range(1, 2, "[[")
