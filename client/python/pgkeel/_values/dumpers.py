"""Writes scalar values as text, each with the OID of the type that it is sent as."""

import ipaddress
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from typing import Any
from uuid import UUID

from pgkeel._values.oids import OID, UNKNOWN
from pgkeel.errors import DataError

Dumper = Callable[[Any], tuple[int, str]]

INTEGER_OIDS = (OID["int2"], OID["int4"], OID["int8"], OID["numeric"])
"""From the narrowest to the widest."""


def _dump_int(value: int) -> tuple[int, str]:
    """As the narrowest type that fits, since PostgreSQL widens by itself but does not narrow."""
    bits = (value if value >= 0 else ~value).bit_length()
    if bits >= 64:
        return OID["numeric"], str(Decimal(value))  # str(int) has a limit on digits
    return INTEGER_OIDS[0 if bits < 16 else 1 if bits < 32 else 2], int.__repr__(value)


def _dump_time(value: time) -> tuple[int, str]:
    if value.tzinfo is None:
        return OID["time"], value.isoformat()
    if value.utcoffset() is None:
        raise DataError(f"A time in the zone {value.tzinfo} has no offset without a date.")
    return OID["timetz"], value.isoformat()


def _dump_datetime(value: datetime) -> tuple[int, str]:
    return OID["timestamp" if value.utcoffset() is None else "timestamptz"], value.isoformat(" ")


def _dump_timedelta(value: timedelta) -> tuple[int, str]:
    # With a sign on each part, it means the same under every IntervalStyle.
    return OID["interval"], f"{value.days:+} days +{value.seconds}.{value.microseconds:06} seconds"


def _dump_bytes(value: bytes | bytearray | memoryview) -> tuple[int, str]:
    return OID["bytea"], "\\x" + value.hex()


SCALAR_DUMPERS: dict[type, Dumper] = {
    # Untyped, so that it also binds to an enum, a date or jsonb.
    str: lambda value: (UNKNOWN, str.__str__(value)),
    Enum: lambda value: (UNKNOWN, value.name),
    bool: lambda value: (OID["bool"], "t" if value else "f"),
    int: _dump_int,
    float: lambda value: (OID["float8"], float.__repr__(value)),
    Decimal: lambda value: (OID["numeric"], "NaN" if value.is_nan() else str(value)),
    bytes: _dump_bytes,
    bytearray: _dump_bytes,
    memoryview: _dump_bytes,
    date: lambda value: (OID["date"], value.isoformat()),
    time: _dump_time,
    datetime: _dump_datetime,
    timedelta: _dump_timedelta,
    UUID: lambda value: (OID["uuid"], str(value)),
    # An interface is a kind of address.
    ipaddress.IPv4Address: lambda value: (OID["inet"], str(value)),
    ipaddress.IPv6Address: lambda value: (OID["inet"], str(value)),
    ipaddress.IPv4Network: lambda value: (OID["cidr"], str(value)),
    ipaddress.IPv6Network: lambda value: (OID["cidr"], str(value)),
}
