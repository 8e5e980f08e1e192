"""Writes scalar values as text, each with the OID of the type that it is sent as.

A subclass, such as an enum, may print itself in any way. So its own __str__ and isoformat are never
used: what is sent is the value that it has as an instance of the built-in class.
"""

import math
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
    ip_address,
)
from typing import Any
from uuid import UUID

from pgkeel._values.oids import OID, UNKNOWN
from pgkeel.errors import DataError

Dumper = Callable[[Any], tuple[int, str]]

INTEGER_OIDS = (OID["int2"], OID["int4"], OID["int8"], OID["numeric"])
"""From the narrowest to the widest."""


def _dump_int(value: int) -> tuple[int, str]:
    """As the narrowest type that fits, since PostgreSQL widens by itself but does not narrow."""
    value = int.__int__(value)
    bits = (value if value >= 0 else ~value).bit_length()
    if bits >= 64:
        return OID["numeric"], str(Decimal(value))  # str(int) has a limit on digits
    return INTEGER_OIDS[0 if bits < 16 else 1 if bits < 32 else 2], str(value)


def _dump_decimal(value: Decimal) -> tuple[int, str]:
    return OID["numeric"], "NaN" if value.is_nan() else Decimal.__str__(value)


def _dump_enum(value: Enum) -> tuple[int, str]:
    if value.name is None:
        raise DataError(f"{value!r} has no name to be sent as; send its .value.")
    return UNKNOWN, value.name


def _dump_date(value: date) -> tuple[int, str]:
    return OID["date"], date(value.year, value.month, value.day).isoformat()


def _dump_time(value: time) -> tuple[int, str]:
    value = time(value.hour, value.minute, value.second, value.microsecond, value.tzinfo)
    if value.tzinfo is None:
        return OID["time"], value.isoformat()
    if value.utcoffset() is None:
        raise DataError(f"A time in the zone {value.tzinfo} has no offset without a date.")
    return OID["timetz"], value.isoformat()


def _dump_datetime(value: datetime) -> tuple[int, str]:
    if type(value) is not datetime:
        if value != value:  # pandas' NaT
            raise DataError(f"{value!r} is no moment in time; send None for NULL.")
        clock = value.hour, value.minute, value.second, value.microsecond
        value = datetime(value.year, value.month, value.day, *clock, value.tzinfo, fold=value.fold)
    return OID["timestamp" if value.utcoffset() is None else "timestamptz"], value.isoformat(" ")


def _dump_timedelta(value: timedelta) -> tuple[int, str]:
    if type(value) is not timedelta:
        claimed, value = value.total_seconds(), timedelta.__pos__(value)  # a plain one
        if not math.isclose(claimed, value.total_seconds(), abs_tol=1e-5):
            raise DataError("This duration is not the timedelta that it extends; send it as text.")
    # With a sign on each part, it means the same under every IntervalStyle.
    return OID["interval"], f"{value.days:+} days +{value.seconds}.{value.microseconds:06} seconds"


def _dump_bytes(value: bytes | bytearray | memoryview) -> tuple[int, str]:
    return OID["bytea"], "\\x" + memoryview(value).hex()


def _dump_address(value: IPv4Address | IPv6Address) -> tuple[int, str]:
    if getattr(value, "scope_id", None):
        raise DataError(f"PostgreSQL's inet cannot hold the zone of {value!r}; leave it out.")
    text = str(ip_address(value.packed))
    if isinstance(value, IPv4Interface | IPv6Interface):
        text += f"/{value.network.prefixlen}"
    return OID["inet"], text


def _printed_as(cls: type[object], type_name: str) -> Dumper:
    return lambda value: (OID[type_name], cls.__str__(value))


SCALAR_DUMPERS: dict[type, Dumper] = {
    # Untyped, so that it also binds to an enum, a date or jsonb.
    str: lambda value: (UNKNOWN, str.__str__(value)),
    Enum: _dump_enum,
    bool: lambda value: (OID["bool"], "t" if value else "f"),
    int: _dump_int,
    float: lambda value: (OID["float8"], float.__repr__(value)),
    Decimal: _dump_decimal,
    bytes: _dump_bytes,
    bytearray: _dump_bytes,
    memoryview: _dump_bytes,
    date: _dump_date,
    time: _dump_time,
    datetime: _dump_datetime,
    timedelta: _dump_timedelta,
    UUID: _printed_as(UUID, "uuid"),
    IPv4Address: _dump_address,
    IPv6Address: _dump_address,
    IPv4Network: _printed_as(IPv4Network, "cidr"),
    IPv6Network: _printed_as(IPv6Network, "cidr"),
}
