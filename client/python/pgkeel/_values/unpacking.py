"""Turns a chunk of a result into rows. This is the hot path of a large fetch.

Python visits each cell once, to step over its length. Splitting, converting a column at a time and
making the tuples are left to loops that run in C.
"""

from collections.abc import Sequence
from datetime import date, datetime
from itertools import repeat
from typing import Any

from pgkeel._values.containers import Loader, quote
from pgkeel.errors import DataError, InternalError
from pgkeel.v1.statement_pb2 import Column, Result
from pgkeel.v1.value_pb2 import Value

_LOAD_ERRORS = (ValueError, ArithmeticError, RecursionError)


def unpack_rows(
    chunk: Result, columns: Sequence[Column], loaders: Sequence[Loader]
) -> list[tuple[Any, ...]]:
    width = len(columns)
    if width == 0:
        return [()] * (chunk.packed_count + len(chunk.rows))
    cells: list[Any]
    if chunk.rows:
        cells = [
            _text_of(value, column.array_delimiter)
            for row in chunk.rows
            for value, column in zip(row.values, columns, strict=True)
        ]
        has_nulls = True
    else:
        cells, has_nulls = _split(chunk.packed, chunk.packed_count * width)
    by_column = [
        _load_column(cells[at::width], has_nulls, columns[at], loaders[at]) for at in range(width)
    ]
    return list(zip(*by_column, strict=True))


def load_cell(text: str, load: Loader, place: str) -> Any:  # noqa: ANN401
    try:
        return load(text)
    except _LOAD_ERRORS as error:
        reason = str(error)
        if load in (date.fromisoformat, datetime.fromisoformat):
            reason = "it is infinite, BC or past the year 9999, or DateStyle is not ISO"
        shown = text if len(text) <= 60 else text[:60] + "..."
        raise DataError(
            f"Cannot convert {shown!r} in {place} to a Python value: {reason}. Cast it to text, or "
            "register a loader for its type."
        ) from error


def _load_column(texts: list[Any], has_nulls: bool, column: Column, load: Loader) -> list[Any]:
    if load is str:
        return texts
    try:
        if has_nulls:
            return [None if text is None else load(text) for text in texts]
        return list(map(load, texts))
    except _LOAD_ERRORS:
        pass  # go again, slowly, to name the value
    place = f'column "{column.name}" ({column.type_name})'
    return [None if text is None else load_cell(text, load, place) for text in texts]


def _split(packed: bytes, count: int) -> tuple[list[Any], bool]:
    """The cells' texts, and whether any is None.

    PostgreSQL's text never has a NUL, so each length is overwritten with one, to split at.
    """
    buffer = bytearray(packed)
    nulls: list[int] = []
    padded: list[tuple[int, int]] = []
    at = 0
    try:
        if packed.isascii() and 0 not in packed:  # no NULL, and every length is one byte
            for _ in repeat(None, count):
                mark = buffer[at]
                buffer[at] = 0
                at += mark
        else:
            for cell in range(count):
                mark = buffer[at]
                buffer[at] = 0
                if mark > 0x7F:
                    mark, padding = _read_long_mark(buffer, at, mark)
                    padded.append((cell, padding))
                    at += mark + padding
                elif mark:
                    at += mark
                else:
                    nulls.append(cell)
                    at += 1
        cells: list[Any] = buffer.decode().split("\0")
    except IndexError:
        cells = []
    except UnicodeDecodeError as error:
        raise DataError("The result has text that is not UTF-8; check client_encoding.") from error
    if at != len(buffer) or len(cells) != count + 1:
        raise InternalError("The server sent malformed rows.")
    del cells[0]
    for cell in nulls:
        cells[cell] = None
    for cell, padding in padded:
        cells[cell] = cells[cell][padding:]
    return cells, bool(nulls)


def _read_long_mark(buffer: bytearray, at: int, first: int) -> tuple[int, int]:
    """Reads a varint of several bytes, and turns all but the first into that many spaces."""
    mark, byte, padding = first & 0x7F, first, 0
    while byte > 0x7F:
        padding += 1
        byte = buffer[at + padding]
        buffer[at + padding] = 0x20
        mark |= (byte & 0x7F) << 7 * padding
    return mark, padding


def _text_of(value: Value, delimiter: str) -> str | None:
    """The text of a cell in a row that was too large to pack."""
    match value.WhichOneof("kind"):
        case "text_value":
            return value.text_value
        case "bytes_value":
            return "\\x" + value.bytes_value.hex()
        case "bool_value":
            return "t" if value.bool_value else "f"
        case "int_value":
            return str(value.int_value)
        case "double_value":
            return repr(value.double_value)
        case "array_value":
            parts = []
            for element in value.array_value.elements:
                text = _text_of(element, delimiter)
                nested = element.HasField("array_value")
                parts.append("NULL" if text is None else text if nested else quote(text))
            return "{" + delimiter.join(parts) + "}"
        case _:
            return None
