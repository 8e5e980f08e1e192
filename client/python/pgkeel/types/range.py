"""PostgreSQL's ranges."""

from datetime import date, datetime
from decimal import Decimal
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Range(Generic[T]):
    """A bound of None is no bound. `bounds` says which ends belong to the range."""

    __slots__ = ("_bounds", "_lower", "_upper")

    def __init__(
        self,
        lower: T | None = None,
        upper: T | None = None,
        bounds: str = "[)",
        empty: bool = False,
    ) -> None:
        self._lower, self._upper = (None, None) if empty else (lower, upper)
        if empty:
            self._bounds = ""
        elif bounds in ("[)", "(]", "()", "[]"):
            self._bounds = ("(" if lower is None else bounds[0]) + (
                ")" if upper is None else bounds[1]
            )
        else:
            raise ValueError(f"bounds must be '[)', '(]', '()' or '[]', not {bounds!r}")

    @property
    def lower(self) -> T | None:
        return self._lower

    @property
    def upper(self) -> T | None:
        return self._upper

    @property
    def bounds(self) -> str:
        """Empty for an empty range."""
        return self._bounds

    @property
    def isempty(self) -> bool:
        return not self._bounds

    @property
    def lower_inc(self) -> bool:
        return self._bounds.startswith("[")

    @property
    def upper_inc(self) -> bool:
        return self._bounds.endswith("]")

    @property
    def lower_inf(self) -> bool:
        return not self.isempty and self._lower is None

    @property
    def upper_inf(self) -> bool:
        return not self.isempty and self._upper is None

    def __contains__(self, value: object) -> bool:
        point: Any = value
        if self.isempty:
            return False
        above = self.lower_inf or point > self._lower or (self.lower_inc and point == self._lower)
        below = self.upper_inf or point < self._upper or (self.upper_inc and point == self._upper)
        return bool(above and below)

    def __bool__(self) -> bool:
        return not self.isempty

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Range):
            return NotImplemented
        return (self.lower, self.upper, self.bounds) == (other.lower, other.upper, other.bounds)

    def __hash__(self) -> int:
        return hash((self._lower, self._upper, self._bounds))

    def __repr__(self) -> str:
        parts = "empty=True" if self.isempty else f"{self.lower!r}, {self.upper!r}, {self.bounds!r}"
        return f"{type(self).__name__}({parts})"


# These are sent as the type that they name. A plain Range's type follows from its bounds.


class Int4Range(Range[int]): ...


class Int8Range(Range[int]): ...


class NumericRange(Range[Decimal]): ...


class DateRange(Range[date]): ...


class TimestampRange(Range[datetime]): ...


class TimestamptzRange(Range[datetime]): ...
