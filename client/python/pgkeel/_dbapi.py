"""The type objects and constructors that DB-API 2.0 asks of a module."""

import datetime

from pgkeel._values.oids import OID


class TypeGroup:
    """Equal to the type_code of each of its types."""

    def __init__(self, *names: str) -> None:
        self._oids = frozenset(OID[name] for name in names)

    def __eq__(self, other: object) -> bool:
        return other in self._oids if isinstance(other, int) else other is self

    def __hash__(self) -> int:
        return hash(self._oids)


BINARY = TypeGroup("bytea")
DATETIME = TypeGroup("date", "time", "timetz", "timestamp", "timestamptz", "interval")
NUMBER = TypeGroup("int2", "int4", "int8", "float4", "float8", "numeric")
ROWID = TypeGroup("oid", "tid")
STRING = TypeGroup("text", "varchar", "bpchar", "name", "char")

Binary = bytes
Date = datetime.date
Time = datetime.time
Timestamp = datetime.datetime


def TimestampFromTicks(ticks: float) -> datetime.datetime:
    return datetime.datetime.fromtimestamp(ticks).astimezone()


def DateFromTicks(ticks: float) -> datetime.date:
    return TimestampFromTicks(ticks).date()


def TimeFromTicks(ticks: float) -> datetime.time:
    return TimestampFromTicks(ticks).time()
