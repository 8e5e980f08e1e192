"""Reads the text of scalar types. Each function raises ValueError for what Python cannot hold."""

import ipaddress
import re
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

from pgkeel._values.containers import Loader, load_record

_INTERVAL = re.compile(
    r"(?:([-+]?\d+) years? ?)?(?:([-+]?\d+) mons? ?)?(?:([-+]?\d+) days? ?)?"
    r"(?:([-+])?(\d+):(\d\d):(\d\d)(?:\.(\d{1,6}))?)?"
)
_BYTE_ESCAPE = re.compile(rb"\\(\\|[0-7]{3})")


def approximate_interval(text: str) -> timedelta:
    """A loader for intervals that counts a month as 30 days and a year as 365, as psycopg does."""
    years, months, rest = _split_interval(text)
    return rest + timedelta(days=years * 365 + months * 30)


def _load_interval(text: str) -> timedelta:
    years, months, rest = _split_interval(text)
    if years or months:
        raise ValueError(
            "a timedelta has no months or years; to count them as 30 and 365 days, register "
            "pgkeel.approximate_interval as the loader"
        )
    return rest


def _split_interval(text: str) -> tuple[int, int, timedelta]:
    match = _INTERVAL.fullmatch(text)
    if match is None:
        raise ValueError("it is infinite, or IntervalStyle is not postgres")
    years, months, days, sign, hours, minutes, seconds, fraction = match.groups("0")
    clock = timedelta(
        hours=int(hours),
        minutes=int(minutes),
        seconds=int(seconds),
        microseconds=int(fraction.ljust(6, "0")),
    )
    return int(years), int(months), timedelta(int(days)) + (-clock if sign == "-" else clock)


def _load_time(text: str) -> time:
    if text.startswith("24"):  # which newer versions of Python would read as 00:00
        raise ValueError("a time ends before 24:00")
    return time.fromisoformat(text)


def _load_bytes(text: str) -> bytes:
    if text.startswith("\\x"):
        return bytes.fromhex(text[2:])
    return _BYTE_ESCAPE.sub(  # bytea_output is escape
        lambda match: b"\\" if match[1] == b"\\" else bytes([int(match[1], 8)]), text.encode()
    )


def _load_address(text: str) -> object:
    return ipaddress.ip_interface(text) if "/" in text else ipaddress.ip_address(text)


# These run for each cell, so they are functions written in C wherever there is one.
SCALAR_LOADERS: dict[str, Loader] = {
    "bool": {"t": True, "f": False}.__getitem__,
    "bytea": _load_bytes,
    "cidr": ipaddress.ip_network,
    "date": date.fromisoformat,
    "float4": float,
    "float8": float,
    "inet": _load_address,
    "int2": int,
    "int4": int,
    "int8": int,
    "interval": _load_interval,
    "numeric": Decimal,
    "oid": int,
    "record": load_record,
    "time": _load_time,
    "timestamp": datetime.fromisoformat,
    "timestamptz": datetime.fromisoformat,
    "timetz": _load_time,
    "uuid": UUID,
}
