"""Composes SQL safely where a parameter cannot go, as for the name of a table."""

import re
import string
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Protocol

from pgkeel._values.adapters import Adapters
from pgkeel._values.oids import ELEMENT_OF, NAME, OID
from pgkeel.errors import DataError, ProgrammingError

_PLAIN_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?")


class _HasAdapters(Protocol):
    @property
    def adapters(self) -> Adapters: ...


class Composable(ABC):
    """A piece of SQL. Every method that takes SQL takes one of these too."""

    def as_string(self, context: _HasAdapters | None = None) -> str:
        """The text. A connection or cursor as `context` lends its dumpers to literals."""
        return self._render(Adapters() if context is None else context.adapters, "%")

    def __add__(self, other: "Composable") -> "Composed":
        return Composed([self, other]) if isinstance(other, Composable) else NotImplemented

    def __mul__(self, times: int) -> "Composed":
        return Composed([self] * times)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, vars(self).values()))})"

    @abstractmethod
    def _render(self, adapters: Adapters, percent: str) -> str:
        """`percent` stands for each % in a name or value, which must not become a placeholder."""


class Composed(Composable):
    """Pieces in a row. One that is no Composable is taken as a Literal."""

    def __init__(self, pieces: Iterable[object]) -> None:
        self._pieces = [_composable(piece) for piece in pieces]

    def __iter__(self) -> Iterator[Composable]:
        return iter(self._pieces)

    def __add__(self, other: Composable) -> "Composed":
        if not isinstance(other, Composable):
            return NotImplemented
        return Composed([*self, *(other if isinstance(other, Composed) else [other])])

    def join(self, separator: "SQL | str") -> "Composed":
        return (SQL(separator) if isinstance(separator, str) else separator).join(self)

    def _render(self, adapters: Adapters, percent: str) -> str:
        return "".join(piece._render(adapters, percent) for piece in self)


class SQL(Composable):
    """Text that is trusted, and sent as it is."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f"SQL() takes a str, not {type(text).__name__}.")
        self._text = text

    def format(self, *positional: object, **named: object) -> Composed:
        """Fills in {}, {0} and {name}. A value that is no Composable is taken as a Literal."""
        pieces: list[object] = []
        automatic, numbered = 0, False
        for text, field, specification, conversion in string.Formatter().parse(self._text):
            if specification or conversion:
                raise ValueError("A field in SQL.format() may have no format or conversion.")
            if text:
                pieces.append(SQL(text))
            if field == "":
                pieces.append(positional[automatic])
                automatic += 1
            elif field is not None:
                numbered |= field.isdigit()
                pieces.append(positional[int(field)] if field.isdigit() else named[field])
        if automatic and numbered:
            raise ValueError("The SQL mixes {} and numbered fields.")
        return Composed(pieces)

    def join(self, pieces: Iterable[object]) -> Composed:
        return Composed([part for piece in pieces for part in (self, piece)][1:])

    def _render(self, adapters: Adapters, percent: str) -> str:
        return self._text


class Identifier(Composable):
    """A quoted name. Several are joined by dots, as for a schema and a table."""

    def __init__(self, *names: str) -> None:
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError("Identifier() takes one or more names, each a str.")
        self._names = tuple(map(str.__str__, names))  # a subclass may change what is added to it

    def _render(self, adapters: Adapters, percent: str) -> str:
        quoted = ('"' + name.replace('"', '""') + '"' for name in self._names)
        return _guarded(".".join(quoted), percent)


class Literal(Composable):
    """A value written into the SQL, for statements that take no parameters, such as DDL."""

    def __init__(self, value: object) -> None:
        self._value = value

    def _render(self, adapters: Adapters, percent: str) -> str:
        if self._value is None:
            return "NULL"
        oid, text = adapters.dump(self._value)
        if oid == OID["bool"] and text in ("t", "f"):
            return "true" if text == "t" else "false"
        # Bare, since SET and many clauses of DDL take no cast.
        if NAME.get(oid) in ("int2", "int4", "int8", "numeric", "float8"):
            if _PLAIN_NUMBER.fullmatch(text):
                return text
            if text.startswith("-") and _PLAIN_NUMBER.fullmatch(text, 1):
                return f" {text}"  # or a minus before it would start a comment
        quoted = "'" + text.replace("'", "''") + "'"
        if "\\" in text:  # this form does not depend on standard_conforming_strings
            quoted = " E" + quoted.replace("\\", "\\\\")
        if oid in NAME:
            quoted += f'::pg_catalog."{NAME[oid]}"'
        elif oid in ELEMENT_OF:
            quoted += f'::pg_catalog."{NAME[ELEMENT_OF[oid]]}"[]'
        return _guarded(quoted, percent)


class Placeholder(Composable):
    """%s, or with a name %(name)s."""

    def __init__(self, name: str = "") -> None:
        if ")" in name:
            raise ProgrammingError("A placeholder's name may have no closing parenthesis.")
        self._name = str.__str__(name)

    def _render(self, adapters: Adapters, percent: str) -> str:
        return f"%({self._name})s" if self._name else "%s"


NULL = SQL("NULL")
DEFAULT = SQL("DEFAULT")


def _composable(piece: object) -> Composable:
    return piece if isinstance(piece, Composable) else Literal(piece)


def _guarded(text: str, percent: str) -> str:
    if "\0" in text:
        raise DataError("A name or literal has a NUL, which PostgreSQL's text cannot hold.")
    return text.replace("%", percent)
