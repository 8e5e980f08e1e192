"""Keeps a bulk INSERT under the server's limit on a request.

SQLAlchemy sends 1,000 rows in a statement however large they are, which PostgreSQL would accept.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from pgkeel import Json

# Half of the server's default limit, since sizes are only estimated.
_PAGE_BYTES = 8 << 20
_SMALL_VALUE_BYTES = 32


def fitting_page_size(rows: Sequence[Any], wanted: int) -> int:
    """A number, at most `wanted`, such that any run of that many rows fits in a request."""
    totals = [0, *accumulate(map(_size, rows))]
    if totals[-1] <= _PAGE_BYTES:
        return wanted
    page = min(wanted, len(rows))
    while page > 1 and any(
        end - start > _PAGE_BYTES for start, end in zip(totals, totals[page:], strict=False)
    ):
        page //= 2
    return page


def _size(value: object) -> int:
    if isinstance(value, str):
        return len(value) if value.isascii() else 4 * len(value)
    if isinstance(value, int | float):
        return _SMALL_VALUE_BYTES
    if isinstance(value, bytes | bytearray | memoryview):
        return len(value)
    if isinstance(value, Json):
        return _size(value.obj)
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    return _SMALL_VALUE_BYTES
