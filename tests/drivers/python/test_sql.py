"""Composed SQL."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import psycopg.sql
import pytest

from pgkeel import Connection, errors, sql

AWKWARD = "a \"b\" 'c' \\ 100%s"


@pytest.mark.parametrize(
    "compose",
    [
        lambda m: m.SQL("{} {x} {{}} {}").format(m.Identifier("s", 'a"b'), None, x="it's"),
        lambda m: m.SQL("{1}{0}-{2}").format(True, 1.5, -1),
        lambda m: m.SQL(", ").join(m.Placeholder() * 2) + m.Placeholder("n") + m.DEFAULT,
        lambda m: (m.Identifier("a") + m.Literal("\\") + m.NULL).join(", "),
        lambda m: m.SQL(", ").join([]),
    ],
)
def test_the_text_is_psycopgs(compose: Callable[[ModuleType], Any]) -> None:
    assert compose(sql).as_string() == compose(psycopg.sql).as_string()


@pytest.mark.parametrize("conforming", ["on", "off"])
def test_names_and_literals_arrive_unchanged(conn: Connection, conforming: str) -> None:
    conn.execute(sql.SQL("SET LOCAL standard_conforming_strings = {}").format(conforming))
    table = sql.Identifier(AWKWARD)
    conn.execute(sql.SQL("CREATE TABLE {0} (n int, {0} text DEFAULT {1})").format(table, AWKWARD))
    with conn.cursor().copy(sql.SQL("COPY {} (n) FROM STDIN").format(table)) as copy:
        copy.write_row([1])
    cursor = conn.execute(sql.SQL("SELECT {0} FROM {0} WHERE n = %s").format(table), [1])
    assert cursor.fetchall() == [(AWKWARD,)]
    assert [column.name for column in cursor.description or ()] == [AWKWARD]


def test_bad_pieces_are_refused() -> None:
    with pytest.raises(errors.DataError, match="NUL"):
        sql.Identifier("a\0").as_string()
    with pytest.raises(TypeError, match="one or more names"):
        sql.Identifier()
    with pytest.raises(ValueError, match="no format"):
        sql.SQL("{!r}").format(1)
    with pytest.raises(ValueError, match="mixes"):
        sql.SQL("{} {0}").format(1)
