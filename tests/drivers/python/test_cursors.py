"""Statements, placeholders, fetching and row factories."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast, get_origin

import psycopg
import pytest
from flavours import Connect
from judge import Judge

import pgkeel
from pgkeel import Connection, errors, rows

Params = Sequence[object] | Mapping[str, object]

SERIES = "SELECT g, repeat('x', 100) FROM generate_series(0, %s - 1) g"


@pytest.mark.parametrize(
    ("sql", "params"),
    [
        ("SELECT %s, %s", (1, "'; --")),
        ("SELECT %(a)s, %(b)s, %(a)s", {"a": 1, "b": None, "unused": object()}),
        ("SELECT '100%%', %t, %b", [1, 2]),
        ("SELECT '100%%'", []),
        ("SELECT '100%', '%s'", None),
        (b"SELECT 'bytes'", None),
        ("/* a; */ SELECT ';' ;; -- b", None),
        ("SELECT 1 WHERE false", None),
        ("SELECT FROM generate_series(1, 2)", None),
        ("SHOW search_path", None),
        ("SELECT 'a'::varchar(7), 1::numeric(9, 2), 1::numeric(3, -1), '1:00'::time(3)", None),
        ("CREATE TEMP TABLE made ON COMMIT DROP AS SELECT 1", None),
        ("UPDATE numbers SET n = 1", None),
        ("DO $$ BEGIN END $$", None),
        ("-- nothing", None),
        ("", None),
    ],
)
def test_answers_as_psycopg_does(
    conn: Connection, judge: Judge, sql: str, params: Params | None
) -> None:
    def seen(cursor: pgkeel.Cursor | psycopg.Cursor[Any]) -> object:
        described = cursor.description is not None
        columns = [(*c[:3], *c[4:]) for c in cursor.description or ()]
        fetched = cursor.fetchall() if described else None
        return described, columns, fetched, cursor.rowcount, cursor.statusmessage or None

    assert seen(conn.execute(sql, params)) == seen(judge.connection.execute(sql, params))


@pytest.mark.parametrize(
    ("sql", "params", "error", "message"),
    [
        ("SELECT %s", [1, 2], errors.ProgrammingError, "1 placeholders, but 2"),
        ("SELECT %d", [1], errors.ProgrammingError, "'%d' at character 8"),
        ("SELECT 5 %", [], errors.ProgrammingError, "percent sign"),
        ("SELECT %s, %(a)s", [1], errors.ProgrammingError, "mixes"),
        ("SELECT %(a)s, %(b)s", {"a": 1}, errors.ProgrammingError, "missing: b"),
        ("SELECT %(a)s", [1], TypeError, "need a mapping"),
        ("SELECT %s", {"a": 1}, TypeError, "need a sequence"),
        ("SELECT %s", "a", TypeError, r"as \[value\]"),
        ("SELECT %s", [{}], errors.ProgrammingError, "dict; wrap it in Jsonb"),
        ("SELECT %s", ["a\0"], errors.DataError, "Parameter 1 has a NUL"),
        ("SELECT %s", ["\ud800"], errors.DataError, "surrogate"),
        ("SELECT '\ud800'", None, errors.ProgrammingError, "surrogate"),
        ("SELECT %s", [[1, 1.5]], errors.DataError, "float8 and int2"),
        (5, None, TypeError, "must be str, bytes"),
    ],
)
def test_bad_input_is_named_and_sends_nothing(
    conn: Connection, sql: str, params: Params, error: type[Exception], message: str
) -> None:
    with pytest.raises(error, match=message):
        conn.execute(sql, params)
    assert conn.info.transaction_status is pgkeel.TransactionStatus.IDLE


def test_psycopgs_spellings_are_accepted(connect: Connect) -> None:
    cursor = connect(prepare_threshold=0).execute("SELECT 1; SELECT 2", prepare=False)
    assert [result.fetchall() for result in cursor.results()] == [[(1,)], [(2,)]]
    assert get_origin(operator.getitem(cast(Any, Connection), rows.DictRow)) is Connection


def test_a_script_has_a_result_for_each_statement(conn: Connection) -> None:
    cursor = conn.execute("SELECT 1; INSERT INTO numbers VALUES (2), (3); TABLE numbers")
    cursor.setoutputsize(1)
    assert cursor.fetchall() == [(1,)]
    assert cursor.nextset()
    assert (cursor.statusmessage, cursor.rowcount, cursor.description) == ("INSERT 0 2", 2, None)
    with pytest.raises(errors.ProgrammingError, match="INSERT 0 2 returns no rows"):
        cursor.fetchone()
    assert cursor.nextset()
    assert cursor.fetchall() == [(2,), (3,)]
    assert cursor.nextset() is None


@pytest.mark.parametrize("name", ["", 'a "name"'])
def test_ways_of_fetching_mix_across_chunks(conn: Connection, name: str) -> None:
    cursor = conn.cursor(name, scrollable=True).execute(SERIES, [5000])
    assert [column.name for column in cursor.description or ()] == ["g", "repeat"]
    assert cursor.fetchone()[0] == 0
    assert next(iter(cursor))[0] == 1
    assert [row[0] for row in cursor.fetchmany()] == [2]
    assert [row[0] for row in cursor.fetchmany(3000)] == list(range(3, 3003))
    assert next(cursor)[0] == 3003
    cursor.scroll(-3000)
    assert (cursor.rownumber, cursor.fetchone()[0]) == (4, 4)
    cursor.scroll(4700, "absolute")
    assert [row[0] for row in cursor] == list(range(4700, 5000))
    assert (cursor.fetchone(), cursor.fetchall(), cursor.rowcount) == (None, [], 5000)
    with pytest.raises(IndexError):
        cursor.scroll(-1, "absolute")
    with pytest.raises(errors.ProgrammingError, match="positive"):
        cursor.fetchmany(-1)
    cursor.close()
    with pytest.raises(errors.InterfaceError, match="closed"):
        cursor.fetchone()


def test_a_named_cursor_computes_only_what_is_fetched(conn: Connection) -> None:
    with conn.cursor("lazy") as cursor:
        cursor.execute("SELECT 6 / (3 - g) FROM generate_series(1, 3) g")
        assert cursor.fetchmany(2) == [(3,), (6,)]
        cursor.execute("SELECT 'declared again'")
        assert cursor.fetchall() == [("declared again",)]
    assert conn.execute("SELECT name FROM pg_cursors WHERE name = 'lazy'").fetchall() == []


def test_closing_a_cursor_of_an_earlier_transaction_spares_this_one(conn: Connection) -> None:
    cursor = conn.cursor("gone").execute("SELECT 1")
    conn.commit()
    conn.execute("SELECT 1")
    cursor.close()
    assert conn.info.transaction_status is pgkeel.TransactionStatus.INTRANS


def test_a_held_cursor_outlives_its_transaction(conn: Connection) -> None:
    cursor = conn.cursor("held", withhold=True).execute("SELECT generate_series(1, 2)")
    conn.commit()
    assert (cursor.fetchall(), conn.info.pinned) == ([(1,), (2,)], True)


def test_row_factories(connect: Connect) -> None:
    @dataclass
    class Point:
        x: int
        y: int

    conn, sql = connect(row_factory=rows.dict_row), "SELECT 1 AS x, 2 AS y"
    assert conn.execute(sql).fetchall() == [{"x": 1, "y": 2}]
    assert list(conn.cursor().stream(sql)) == [{"x": 1, "y": 2}]
    assert list(conn.cursor("named").execute(sql)) == [{"x": 1, "y": 2}]
    assert list(conn.cursor(row_factory=rows.class_row(Point)).execute(sql)) == [Point(1, 2)]
    assert conn.cursor(row_factory=rows.namedtuple_row).execute(sql).fetchone().y == 2
    assert list(conn.cursor(row_factory=rows.args_row(Point)).execute(sql)) == [Point(1, 2)]
    scalars = conn.cursor(row_factory=rows.scalar_row).execute("VALUES (NULL), (1)")
    assert list(scalars) == [None, 1]


def test_executemany_sums_the_counts(conn: Connection, judge: Judge) -> None:
    cursor = conn.cursor()
    cursor.executemany("INSERT INTO numbers VALUES (%(n)s)", ({"n": n} for n in range(2100)))
    assert (cursor.rowcount, cursor.statusmessage, judge.numbers()) == (2100, "INSERT 0 1", [])
    cursor.executemany("DELETE FROM numbers WHERE n >= %s", [[2000], [3000], [5]])
    assert cursor.rowcount == 2095
    cursor.executemany("never run", [])
    assert cursor.rowcount == 0
    conn.commit()
    assert judge.numbers() == [0, 1, 2, 3, 4]


def test_executemany_returns_a_result_for_each(conn: Connection) -> None:
    cursor = conn.cursor()
    cursor.executemany("INSERT INTO numbers VALUES (%s) RETURNING -n", [[1], [2]], returning=True)
    assert (cursor.fetchall(), cursor.nextset(), cursor.fetchall()) == ([(-1,)], True, [(-2,)])


@pytest.mark.parametrize("count", [3, 1100])
def test_executemany_is_all_or_nothing(auto: Connection, judge: Judge, count: int) -> None:
    insert = "INSERT INTO numbers VALUES (%s)"
    with pytest.raises(errors.UniqueViolation) as raised:
        auto.cursor().executemany(insert, [[n] for n in [*range(count), 0]])
    assert raised.value.failure is not None
    assert (raised.value.failure.statement_index, judge.numbers()) == (count, [])
    auto.cursor().executemany(insert, [[n] for n in range(count)])
    assert judge.numbers() == list(range(count))


def test_executemany_may_exceed_the_request_limit(auto: Connection) -> None:
    cursor = auto.cursor()
    sizes = [*[900_000] * 19, 15_900_000]
    cursor.executemany("SELECT length(%s::text)", (["x" * size] for size in sizes))
    assert cursor.rowcount == 20


def test_stream_yields_rows_while_the_statement_runs(conn: Connection, judge: Judge) -> None:
    sql = (
        "SELECT g, repeat('x', 100), CASE g WHEN 9000 THEN pg_advisory_xact_lock(1) END "
        "FROM generate_series(1, 9000) g"
    )
    cursor = conn.cursor()
    with judge.blocking():
        stream = cursor.stream(sql)
        assert next(stream)[0] == 1
        judge.await_waiters(1)
        with pytest.raises(errors.ProgrammingError, match="middle of a stream"):
            conn.execute("SELECT 1")
    assert ([row[0] for row in stream], cursor.rowcount) == (list(range(2, 9001)), 9000)


def test_leaving_a_stream_stops_its_statement(auto: Connection) -> None:
    for row in auto.cursor().stream("SELECT generate_series(1, 1e12::int8)"):
        assert row == (1,)
        break
    assert auto.execute("SELECT 2").fetchall() == [(2,)]


def test_rollback_stops_a_stream(conn: Connection) -> None:
    stream = conn.cursor().stream("SELECT repeat('x', 50000), generate_series(1, 1e12::int8)")
    next(stream)
    conn.rollback()
    with pytest.raises(errors.ProgrammingError, match="stopped"):
        list(stream)
    assert conn.execute("SELECT 2").fetchall() == [(2,)]


def test_a_stream_raises_a_late_error(auto: Connection) -> None:
    with pytest.raises(errors.DivisionByZero):
        list(auto.cursor().stream("SELECT 1 / (9 - g) FROM generate_series(1, 9) g"))
    with pytest.raises(errors.ProgrammingError, match="needs rows"):
        list(auto.cursor().stream("DELETE FROM numbers"))


def test_notices_reach_every_handler(conn: Connection, caplog: pytest.LogCaptureFixture) -> None:
    seen: list[pgkeel.Diagnostic] = []
    conn.add_notice_handler(lambda notice: 1 / 0)
    conn.add_notice_handler(seen.append)
    conn.execute("DO $$ BEGIN RAISE NOTICE 'one'; END $$")
    with pytest.raises(errors.RaiseException):
        conn.execute("DO $$ BEGIN RAISE WARNING 'two'; RAISE 'three'; END $$")
    assert [(n.severity, n.message_primary) for n in seen] == [
        ("NOTICE", "one"),
        ("WARNING", "two"),
    ]
    assert "A notice handler failed" in caplog.text
