"""The text of arrays, records, ranges and multiranges, around that of their elements."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

from pgkeel.types.multirange import Multirange
from pgkeel.types.range import Range

Loader = Callable[[str], Any]

_QUOTED = r'"(?:[^"\\]|\\.|"")*+"'
_FIELD = re.compile(rf"({_QUOTED}|[^,]*),", re.DOTALL)
_RANGE = re.compile(rf'[\[(](?:{_QUOTED}|[^"\])])*[\])]', re.DOTALL)
_ESCAPE = re.compile(r'\\(.)|"(")', re.DOTALL)


def quote(text: str) -> str:
    """Valid in each kind of container."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def load_array(text: str, load: Loader, delimiter: str = ",") -> list[Any]:
    if text[0] == "[":  # the bounds of an array that does not start at 1
        text = text.partition("=")[2]
    if '"' not in text and text.count("{") == 1:
        words = text[1:-1].split(delimiter) if text != "{}" else []
        return [None if word == "NULL" else load(word) for word in words]
    open_lists: list[list[Any]] = [[]]
    for token in _array_tokens(delimiter).findall(text):
        if token == "{":
            open_lists.append([])
        elif token == "}":
            finished = open_lists.pop()
            open_lists[-1].append(finished)
        else:
            open_lists[-1].append(None if token == "NULL" else load(_unquote(token)))
    outermost: list[Any] = open_lists[0][0]
    return outermost


def load_record(text: str) -> tuple[str | None, ...]:
    """PostgreSQL does not say what types the fields have, so they stay text."""
    return () if text == "()" else tuple(_fields(text))


def load_range(text: str, load: Loader) -> Range[Any]:
    if text == "empty":
        return Range(empty=True)
    lower, upper = (None if field is None else load(field) for field in _fields(text))
    return Range(lower, upper, text[0] + text[-1])


def load_multirange(text: str, load: Loader) -> Multirange[Any]:
    return Multirange(load_range(part, load) for part in _RANGE.findall(text))


def join_fields(fields: Iterable[str | None]) -> str:
    """The inside of a record or a range."""
    return ",".join("" if field is None else quote(field) for field in fields)


def _fields(text: str) -> list[str | None]:
    return [_unquote(field) if field else None for field in _FIELD.findall(text[1:-1] + ",")]


def _unquote(token: str) -> str:
    return _ESCAPE.sub(r"\1\2", token[1:-1]) if token[0] == '"' else token


@cache
def _array_tokens(delimiter: str) -> re.Pattern[str]:
    return re.compile(rf'[{{}}]|{_QUOTED}|[^{{}}"{re.escape(delimiter)}]+', re.DOTALL)
