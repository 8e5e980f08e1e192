"""COPY in both directions."""

from datetime import date

import pytest
from judge import Judge

from pgkeel import Connection, Outcome, errors

LOAD = "COPY numbers FROM STDIN"


def test_rows_and_data_load_together(conn: Connection, judge: Judge) -> None:
    cursor = conn.cursor()
    with cursor.copy(LOAD) as copy:
        copy.write_row([0])
        copy.write("1\n2")
        copy.write(memoryview(b"\n"))
    assert (cursor.rowcount, cursor.statusmessage, judge.numbers()) == (3, "COPY 3", [])
    conn.commit()
    assert judge.numbers() == [0, 1, 2]


@pytest.mark.parametrize("style", ["csv", "binary"])
def test_many_messages_go_out_and_come_back(auto: Connection, judge: Judge, style: str) -> None:
    export = (
        "COPY (SELECT g, repeat(md5(g::text), 30) FROM generate_series(1, 4000) g) "
        f"TO STDOUT (FORMAT {style})"
    )
    with judge.connection.cursor().copy(export) as theirs:
        expected = b"".join(theirs)
    cursor = auto.cursor()
    with cursor.copy(export) as copy:
        assert b"".join(copy) == expected
    assert cursor.rowcount == 4000
    auto.execute("ALTER TABLE numbers ADD words text")
    with cursor.copy(f"{LOAD} (FORMAT {style})") as copy:
        copy.write(expected)
    assert (
        judge.value("SELECT count(*) FROM numbers WHERE words = repeat(md5(n::text), 30)") == 4000
    )


def test_exported_rows_take_the_types_given(auto: Connection) -> None:
    export = (
        "COPY (SELECT g, '2000-01-02'::date, ARRAY[g], NULL, repeat(E'\\n', 200000) "
        "FROM generate_series(1, 3) g) TO STDOUT"
    )
    with auto.cursor().copy(export) as copy:
        with pytest.raises(errors.ProgrammingError, match="no type 'datum'"):
            copy.set_types(["datum"])
        copy.set_types(["integer", 1082, "int4[]", "bool", "text"])
        rows = list(copy.rows())
    assert rows == [(n, date(2000, 1, 2), [n], None, "\n" * 200000) for n in (1, 2, 3)]


def test_an_empty_export_has_no_rows(auto: Connection) -> None:
    with auto.cursor().copy("COPY numbers TO STDOUT") as copy:
        assert (copy.read_row(), copy.read()) == (None, b"")


def test_an_exception_loads_nothing(auto: Connection, judge: Judge) -> None:
    with pytest.raises(KeyError), auto.cursor().copy(LOAD) as copy:
        copy.write("".join(f"{n}\n" for n in range(50_000)))
        raise KeyError
    auto.execute("INSERT INTO numbers VALUES (-1)")
    assert judge.numbers() == [-1]


def test_a_bad_row_ends_an_endless_load_and_is_named(auto: Connection) -> None:
    with (
        pytest.raises(errors.DataError, match=r"numbers, (line|Zeile) 2") as raised,
        auto.cursor().copy(LOAD) as copy,
    ):
        copy.write("1\nbad\n")
        while True:
            copy.write("2\n" * 100_000)
    assert raised.value.outcome is Outcome.ROLLED_BACK
    assert auto.execute("TABLE numbers").fetchall() == []


def test_a_load_whose_failure_was_swallowed_still_fails(auto: Connection) -> None:
    with (
        pytest.raises(errors.ProgrammingError, match="has ended"),
        auto.cursor().copy(LOAD) as copy,
    ):
        with pytest.raises(errors.DataError):
            while True:
                copy.write("bad\n" * 100_000)
        copy.write_row([1])


def test_an_exception_stops_an_endless_export(auto: Connection) -> None:
    endless = "COPY (SELECT generate_series(1, 1e12::int8)) TO STDOUT"
    with pytest.raises(KeyError), auto.cursor().copy(endless) as copy:
        assert copy.read_row() == ("1",)
        raise KeyError
    assert auto.execute("SELECT 2").fetchone() == (2,)


def test_misuse_is_named_and_leaves_the_connection_usable(auto: Connection) -> None:
    for sql in (LOAD, "COPY (SELECT 1) TO STDOUT"):
        with pytest.raises(errors.ProgrammingError, match=r"need the cursor's copy\(\)"):
            auto.execute(sql)
    with pytest.raises(errors.ProgrammingError, match="neither"), auto.cursor().copy("SELECT 1"):
        pytest.fail("The block ran")
    with (
        pytest.raises(errors.ProgrammingError, match="one COPY"),
        auto.cursor().copy(f"{LOAD};" * 2),
    ):
        pass
    with auto.cursor().copy(LOAD) as copy:
        with pytest.raises(errors.ProgrammingError, match="Cannot read"):
            copy.read()
        with pytest.raises(errors.ProgrammingError, match="middle of a"):
            auto.execute("SELECT 1")
        copy.write_row([1])
    assert auto.execute("TABLE numbers").fetchall() == [(1,)]
