"""Chooses how each value is converted, on one connection."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from pgkeel._values import containers
from pgkeel._values.containers import Loader
from pgkeel._values.dumpers import INTEGER_OIDS, SCALAR_DUMPERS, Dumper
from pgkeel._values.loaders import SCALAR_LOADERS
from pgkeel._values.oids import ALIASES, ARRAY_OF, ELEMENT_OF, NAME, OID, UNKNOWN
from pgkeel.errors import DataError, ProgrammingError
from pgkeel.types import range as ranges
from pgkeel.types.json import Json, Jsonb, JsonDumps, JsonLoads
from pgkeel.types.multirange import Multirange
from pgkeel.types.range import Range
from pgkeel.v1.statement_pb2 import Column

T = TypeVar("T")

# What the names of a type's range and multirange start with.
_RANGE_PREFIXES = {
    "int4": "int4",
    "int8": "int8",
    "numeric": "num",
    "date": "date",
    "timestamp": "ts",
    "timestamptz": "tstz",
}
_RANGES = {f"{prefix}range": bound for bound, prefix in _RANGE_PREFIXES.items()}
_MULTIRANGES = {f"{prefix}multirange": bound for bound, prefix in _RANGE_PREFIXES.items()}
_RANGE_CLASSES: dict[type, int] = {
    ranges.Int4Range: OID["int4range"],
    ranges.Int8Range: OID["int8range"],
    ranges.NumericRange: OID["numrange"],
    ranges.DateRange: OID["daterange"],
    ranges.TimestampRange: OID["tsrange"],
    ranges.TimestamptzRange: OID["tstzrange"],
}

# The elements of an array of a domain are known only by their kind.
_KIND_TYPES = {
    Column.KIND_BOOL: "bool",
    Column.KIND_INT: "int8",
    Column.KIND_DOUBLE: "float8",
    Column.KIND_BYTES: "bytea",
}
_MAX_DIMENSIONS = 6


class Adapters:
    """A connection's conversions. A change applies to the statements that run after it."""

    def __init__(self) -> None:
        self.json_dumps: JsonDumps = json.dumps
        self.json_loads: JsonLoads = json.loads
        self._loaders: dict[int | str, Loader] = {}
        self._dumpers: dict[type, Dumper] = dict(SCALAR_DUMPERS)

    def register_loader(self, type: int | str, loader: Loader) -> None:
        """Has `loader` make the values of a type from their text, in arrays and ranges too.

        The type is an OID or a name in pg_type. `str` as the loader keeps the text.
        """
        if not callable(loader):
            raise ProgrammingError("A loader must be a function that takes a value's text.")
        key = NAME.get(type, type) if isinstance(type, int) else ALIASES.get(type, type)
        self._loaders[key] = loader

    def register_dumper(
        self, cls: type[T], dumper: Callable[[T], str], type: int | str = UNKNOWN
    ) -> None:
        """Has `dumper` write the text of a class's values, in lists too.

        They are sent as `type`, an OID or a built-in type's name; by default PostgreSQL infers it.
        """
        oid = type if isinstance(type, int) else OID.get(ALIASES.get(type, type))
        if oid is None:
            raise ProgrammingError(f"The driver knows no type {type!r}; give its OID, or no type.")

        def dump(value: T) -> tuple[int, str]:
            text = dumper(value)
            if not isinstance(text, str):
                raise ProgrammingError(f"The dumper for {cls.__name__} must return a str.")
            return oid, str.__str__(text)

        self._dumpers[cls] = dump

    def column_loader(self, column: Column) -> Loader:
        """`str` if the text is the value."""
        name = NAME.get(column.type_oid, column.type_name)
        own = self._loaders.get(column.type_oid) or self._loaders.get(name)
        if own is not None:
            return own
        fallback = self._named_loader(_KIND_TYPES.get(column.kind, "text")) or str
        if not column.array_delimiter:
            return self._named_loader(name) or fallback
        element = NAME.get(ELEMENT_OF.get(column.type_oid, UNKNOWN), name.removeprefix("_"))
        load = self._named_loader(element) or fallback
        return partial(containers.load_array, load=load, delimiter=column.array_delimiter)

    def type_loader(self, type: int | str) -> Loader:
        """For an OID, or a name such as int4 or text[]."""
        if isinstance(type, int):
            if type in ELEMENT_OF:
                return partial(containers.load_array, load=self.type_loader(ELEMENT_OF[type]))
            return self._loaders.get(type) or self._named_loader(NAME.get(type, "text")) or str
        if type.endswith("[]"):
            return partial(containers.load_array, load=self.type_loader(type[:-2]))
        name = ALIASES.get(type, type)
        if name not in OID and name not in self._loaders:
            raise ProgrammingError(f"The driver knows no type {type!r}; use text, or add a loader.")
        return self._named_loader(name) or str

    def dump(self, value: object) -> tuple[int, str]:
        """The OID and the text of a value other than None."""
        for cls in type(value).__mro__:
            if (dumper := self._dumpers.get(cls)) is not None:
                return dumper(value)
        if isinstance(value, Json):
            return self._dump_json(value)
        if isinstance(value, Multirange):
            return self._dump_multirange(value)
        if isinstance(value, list):
            oids: set[int] = set()
            text = self._dump_elements(value, oids, 1)
            return ARRAY_OF.get(_common_type(oids, "list"), UNKNOWN), text
        if isinstance(value, Range):
            oids = set()
            text = self._dump_range(value, oids)
            return _RANGE_CLASSES.get(type(value)) or _range_type(oids, "range"), text
        if isinstance(value, tuple):
            fields = (None if field is None else self.dump(field)[1] for field in value)
            return UNKNOWN, f"({containers.join_fields(fields)})"
        advice = "wrap it in Jsonb" if isinstance(value, dict) else "convert it"
        raise ProgrammingError(
            f"Cannot send a value of type {type(value).__name__}; {advice}, or register a dumper."
        )

    def _named_loader(self, name: str) -> Loader | None:
        if (loader := self._loaders.get(name) or SCALAR_LOADERS.get(name)) is not None:
            return loader
        if name in ("json", "jsonb"):
            return self.json_loads
        if name in _RANGES:
            return partial(containers.load_range, load=self.type_loader(_RANGES[name]))
        if name in _MULTIRANGES:
            return partial(containers.load_multirange, load=self.type_loader(_MULTIRANGES[name]))
        return None

    def _dump_json(self, value: Json) -> tuple[int, str]:
        text = (value.dumps or self.json_dumps)(value.obj)
        oid = OID["jsonb" if isinstance(value, Jsonb) else "json"]
        return oid, str.__str__(text) if isinstance(text, str) else text.decode()

    def _dump_part(self, value: object, oids: set[int]) -> str:
        oid, text = self.dump(value)
        oids.add(oid)
        return text

    def _dump_elements(self, values: list[Any], oids: set[int], depth: int) -> str:
        if depth > _MAX_DIMENSIONS:
            raise DataError(f"An array may have at most {_MAX_DIMENSIONS} dimensions.")
        parts = []
        for value in values:
            if value is None:
                parts.append("NULL")
            elif isinstance(value, list) and not isinstance(value, Multirange):
                parts.append(self._dump_elements(value, oids, depth + 1))
            else:
                parts.append(containers.quote(self._dump_part(value, oids)))
        return "{" + ",".join(parts) + "}"

    def _dump_range(self, value: Range[Any], oids: set[int]) -> str:
        if value.isempty:
            return "empty"
        ends = (None if b is None else self._dump_part(b, oids) for b in (value.lower, value.upper))
        return value.bounds[0] + containers.join_fields(ends) + value.bounds[1]

    def _dump_multirange(self, value: Multirange[Any]) -> tuple[int, str]:
        if not all(isinstance(part, Range) for part in value):
            raise DataError("A Multirange may hold only Range values.")
        oids: set[int] = set()
        text = "{" + ",".join(self._dump_range(part, oids) for part in value) + "}"
        return _range_type(oids, "multirange"), text


def _common_type(oids: set[int], container: str) -> int:
    if oids and oids <= set(INTEGER_OIDS):
        return max(oids, key=INTEGER_OIDS.index)
    typed = oids - {UNKNOWN}  # text is read as whatever the other values are
    if len(typed) > 1:
        names = " and ".join(sorted(NAME.get(oid, str(oid)) for oid in typed))
        raise DataError(f"A {container}'s values must have one type, but these are {names}.")
    return typed.pop() if typed else UNKNOWN


def _range_type(oids: set[int], kind: str) -> int:
    bound = NAME.get(_common_type(oids, kind), "")
    # No cast leads from one range type to another, so the SQL decides which one integers are for.
    if bound not in _RANGE_PREFIXES or bound.startswith("int"):
        return UNKNOWN
    return OID[_RANGE_PREFIXES[bound] + kind]
