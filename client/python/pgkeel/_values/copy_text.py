"""Rows in the text format of COPY."""

import re
from collections.abc import Iterable

from pgkeel._values.adapters import Adapters

_CONTROLS = {"b": "\b", "f": "\f", "n": "\n", "r": "\r", "t": "\t", "v": "\v"}
_ESCAPE = re.compile(r"\\(.)")


def format_row(values: Iterable[object], adapters: Adapters) -> str:
    fields = [r"\N" if value is None else _escape(adapters.dump(value)[1]) for value in values]
    return "\t".join(fields) + "\n"


def parse_row(line: str) -> list[str | None]:
    """Takes a line as PostgreSQL writes it, without its end."""
    return [_unescape(field) if "\\" in field else field for field in line.split("\t")]


def _escape(text: str) -> str:
    return text.replace("\\", r"\\").replace("\t", r"\t").replace("\n", r"\n").replace("\r", r"\r")


def _unescape(field: str) -> str | None:
    if field == r"\N":
        return None
    return _ESCAPE.sub(lambda match: _CONTROLS.get(match[1], match[1]), field)
