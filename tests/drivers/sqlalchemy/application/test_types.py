"""PostgreSQL's own types, which SQLAlchemy's suite for dialects leaves out."""

import enum
import json
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import partial
from ipaddress import ip_address, ip_interface, ip_network
from typing import Any
from uuid import UUID

import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql as pg
from sqlalchemy.dialects.postgresql import Range

from deployment import MakeEngine


class Mood(enum.Enum):
    CALM = 1
    CROSS = 2


AWKWARD = ["", "NULL", None, 'a "b", {c} \\ %s é']
NOON = datetime(2030, 1, 2, 12, tzinfo=UTC)
VALUES: dict[str, tuple[Any, list[Any]]] = {
    "array of text": (pg.ARRAY(sa.Text), [AWKWARD, []]),
    "array of two dimensions": (sa.ARRAY(sa.BigInteger, dimensions=2), [[[1, 2**40], [None, 4]]]),
    "array of numeric": (pg.ARRAY(sa.Numeric), [[Decimal("1.10"), None]]),
    "array of float": (pg.ARRAY(sa.Float), [[0.1, 2.0]]),
    "array of enum": (pg.ARRAY(sa.Enum(Mood)), [[Mood.CROSS, None], []]),
    "array of jsonb": (pg.ARRAY(pg.JSONB), [[{"a": [1]}, "b"]]),
    "array of uuid": (pg.ARRAY(sa.Uuid), [[UUID(int=7)]]),
    "array of bytea": (pg.ARRAY(sa.LargeBinary), [[b"\x00\\", b""]]),
    "array of hstore": (pg.ARRAY(pg.HSTORE), [[{"a": 'b"'}, {}]]),
    "array of range": (pg.ARRAY(pg.INT4RANGE), [[Range(1, 5), Range(empty=True)]]),
    "enum": (sa.Enum(Mood), [Mood.CALM]),
    "hstore": (pg.HSTORE, [{str(text): text for text in AWKWARD}, {}]),
    "citext": (pg.CITEXT, ["MiXed"]),
    "jsonb": (pg.JSONB(none_as_null=True), [{"a": AWKWARD}, [], "text", 1.5, False]),
    "inet": (pg.INET, [ip_address("192.0.2.1"), ip_interface("2001:db8::1/64")]),
    "cidr": (pg.CIDR, [ip_network("192.0.2.0/24")]),
    "macaddr": (pg.MACADDR, ["08:00:2b:01:02:03"]),
    "interval": (sa.Interval, [timedelta(days=-3, microseconds=1)]),
    "tsvector": (pg.TSVECTOR, ["'cat' 'fat'"]),
    "int4range": (pg.INT4RANGE, [Range(1, 5), Range(None, 5, bounds="()"), Range(empty=True)]),
    "int8range": (pg.INT8RANGE, [Range(1, 5), Range(1, 2**40)]),
    "numrange": (pg.NUMRANGE, [Range(Decimal("1.5"), Decimal("2.5"), bounds="(]")]),
    "daterange": (pg.DATERANGE, [Range(date(2030, 1, 2), None)]),
    "tstzrange": (pg.TSTZRANGE, [Range(NOON, NOON, bounds="[]")]),
    "int4multirange": (pg.INT4MULTIRANGE, [[Range(1, 3), Range(7, 9)], []]),
    "tstzmultirange": (pg.TSTZMULTIRANGE, [[Range(NOON, None)]]),
}


def make_table(connection: sa.Connection, name: str, kind: Any) -> sa.Table:
    columns = sa.Column("id", sa.Integer, primary_key=True), sa.Column("value", kind)
    table = sa.Table(name, sa.MetaData(), *columns)
    table.metadata.create_all(connection)
    return table


def test_values_are_stored_found_and_read_back(
    engine: sa.Engine, subtests: pytest.Subtests
) -> None:
    with engine.begin() as connection:
        connection.execute(sa.text("CREATE EXTENSION hstore; CREATE EXTENSION citext"))
    for name, (kind, values) in VALUES.items():
        with subtests.test(name), engine.connect() as connection:
            table = make_table(connection, f"of {name}", kind)
            column, stored = table.c.value, [*values, None]
            rows = [{"value": value} for value in stored]
            connection.execute(table.insert(), rows)
            returning = table.insert().returning(column, sort_by_parameter_order=True)
            assert connection.scalars(returning, rows).all() == stored
            assert connection.scalars(sa.select(column).order_by("id")).all() == stored * 2
            for value in values:
                match = column == sa.literal(value, column.type)
                assert connection.scalars(sa.select(column).where(match)).all() == [value] * 2


def test_operators_take_parameters(engine: sa.Engine) -> None:
    document = sa.cast({"a": [10, {"b": "c"}]}, pg.JSONB)
    pairs = sa.literal({"a": "1", "b": "2"}, pg.HSTORE)
    expected = [
        (document["a"][0], 10),
        (document["a", 1, "b"].astext, "c"),
        (document.contains({"a": [10]}), True),
        (document.path_exists(sa.cast("$.a[1].b", pg.JSONPATH)), True),
        (pairs["b"], "2"),
        (pairs.contains({"a": "1"}), True),
        (pairs.concat({"a": None}), {"a": None, "b": "2"}),
        (pairs.op("-")(sa.literal({"a": "1"}, pg.HSTORE)), {"b": "2"}),
        (pairs.keys(), ["a", "b"]),
        (sa.literal(Range(1, 9), pg.INT8RANGE).contains(Range(2, 2**40)), False),
        (sa.literal(Range(1, 9), pg.INT4RANGE).contains(3), True),
        (sa.literal(2) == sa.any_(sa.literal([1, 2], pg.ARRAY(sa.Integer))), True),
        (sa.func.to_tsvector("english", "cats").match("cat", postgresql_regconfig="english"), True),
        (sa.func.concat("a", 1, True), "a1t"),
    ]
    with engine.connect() as connection:
        connection.execute(sa.text("CREATE EXTENSION hstore"))
        for expression, value in expected:
            assert connection.scalar(sa.select(expression)) == value, expression


def test_json_functions_belong_to_their_engine(make_engine: MakeEngine) -> None:
    exact = make_engine(
        json_serializer=partial(json.dumps, default=str),
        json_deserializer=partial(json.loads, parse_float=Decimal),
    )
    value = {"day": date(2030, 1, 2), "price": 0.1}
    read = {"day": "2030-01-02", "price": Decimal("0.1")}
    untyped = sa.text("SELECT '0.1'::jsonb")
    with exact.connect() as connection:
        for kind in (sa.JSON, pg.JSON, pg.JSONB):
            assert connection.scalar(sa.select(sa.literal(value, kind))) == read
        assert connection.scalar(sa.select(sa.literal([value], pg.ARRAY(pg.JSONB)))) == [read]
        assert connection.scalar(untyped) == Decimal("0.1")
    with make_engine().connect() as connection:
        assert connection.scalar(untyped) == 0.1
        with pytest.raises(sa.exc.StatementError, match="not JSON serializable"):
            connection.scalar(sa.select(sa.literal(value, pg.JSONB)))


def test_addresses_can_be_read_as_text(make_engine: MakeEngine) -> None:
    query = sa.text("SELECT '192.0.2.1'::inet, ARRAY['192.0.2.0/24'::cidr]")
    with make_engine(native_inet_types=False).connect() as connection:
        assert connection.execute(query).one() == ("192.0.2.1", ["192.0.2.0/24"])
