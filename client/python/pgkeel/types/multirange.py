"""PostgreSQL's multiranges."""

from typing import TypeVar

from pgkeel.types.range import Range

T = TypeVar("T")


class Multirange(list[Range[T]]):
    """A list of ranges that is sent as a multirange, where a plain list would be an array."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({super().__repr__()})"
