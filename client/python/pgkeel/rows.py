"""Row factories, which decide what a cursor returns for each row."""

from collections import namedtuple
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Protocol, TypeVar

from pgkeel._protocol.results import Column
from pgkeel.errors import ProgrammingError

T = TypeVar("T")


class Described(Protocol):
    @property
    def description(self) -> list[Column] | None: ...


TupleRow = tuple[Any, ...]
DictRow = dict[str, Any]
RowMaker = Callable[[Sequence[Any]], T]
RowFactory = Callable[[Any], RowMaker[T]]
"""Takes a cursor, once for each result, and returns the function that makes each of its rows."""


def tuple_row(cursor: Described) -> RowMaker[TupleRow]:
    return tuple


def dict_row(cursor: Described) -> RowMaker[DictRow]:
    names = _names(cursor)
    return lambda values: dict(zip(names, values, strict=True))


def namedtuple_row(cursor: Described) -> RowMaker[Any]:
    """A column whose name cannot be a field's is named by its position, as _0."""
    return _named_tuple_maker(_names(cursor))


def scalar_row(cursor: Described) -> RowMaker[Any]:
    """The first column alone."""
    if not cursor.description:
        raise ProgrammingError("scalar_row needs a result with a column.")
    return lambda values: values[0]


def class_row(cls: Callable[..., T]) -> RowFactory[T]:
    """Calls `cls` with each column as a keyword argument."""

    def factory(cursor: Described) -> RowMaker[T]:
        as_dict = dict_row(cursor)
        return lambda values: cls(**as_dict(values))

    return factory


kwargs_row = class_row


def args_row(function: Callable[..., T]) -> RowFactory[T]:
    """Calls `function` with the columns as its positional arguments."""
    return lambda cursor: lambda values: function(*values)


def _names(cursor: Described) -> tuple[str, ...]:
    return tuple(column.name for column in cursor.description or ())


@lru_cache(maxsize=256)
def _named_tuple_maker(names: tuple[str, ...]) -> RowMaker[Any]:
    row_type: Any = namedtuple("Row", names, rename=True)  # type: ignore[misc]
    return lambda values: row_type(*values)
