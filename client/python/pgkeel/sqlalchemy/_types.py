"""Converts between SQLAlchemy's values and the driver's."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import __version__, types
from sqlalchemy.dialects import postgresql
from sqlalchemy.dialects.postgresql import ranges
from sqlalchemy.dialects.postgresql.psycopg import PGDialect_psycopg
from sqlalchemy.engine import Dialect

from pgkeel import Json, Jsonb, Multirange, Range

if not hasattr(ranges, "AbstractSingleRangeImpl"):
    raise ImportError(f"pgkeel's dialect needs SQLAlchemy 2.0.26 or later, not {__version__}.")

Processor = Callable[[Any], Any]

load_hstore: Processor = postgresql.HSTORE().result_processor(None, None)


def _wrapping(serialize: Processor | None, wrapper: type[Json]) -> Processor:
    """SQLAlchemy tells NULL from JSON's null and serializes. The wrapper only adds the type."""
    assert serialize is not None

    def process(value: object) -> Json | None:
        text = serialize(value)
        if text is None:
            return None
        return wrapper(text.decode() if isinstance(text, bytes) else text, dumps=str)

    return process


class _Json(postgresql.JSON):
    def bind_processor(self, dialect: Dialect) -> Processor:
        return _wrapping(super().bind_processor(dialect), Json)

    def result_processor(self, dialect: Dialect, coltype: object) -> None:
        return None


class _Jsonb(postgresql.JSONB):
    def bind_processor(self, dialect: Dialect) -> Processor:
        return _wrapping(super().bind_processor(dialect), Jsonb)

    def result_processor(self, dialect: Dialect, coltype: object) -> None:
        return None


class _Hstore(postgresql.HSTORE):
    # Sent as text, since the OID of an extension's type differs between databases.
    render_bind_cast = True

    def result_processor(self, dialect: Dialect, coltype: object) -> Processor:
        return lambda value: load_hstore(value) if isinstance(value, str) else value


def _send_range(value: object) -> object:
    if isinstance(value, postgresql.Range):
        return Range(value.lower, value.upper, value.bounds, value.empty)
    return value


def _read_range(value: object) -> object:
    if isinstance(value, Range):
        bounds: Any = value.bounds or "[)"
        return postgresql.Range(value.lower, value.upper, bounds=bounds, empty=value.isempty)
    return value


def _send_multirange(value: Any) -> object:
    if value is None or isinstance(value, str):
        return value
    parts: list[Any] = [_send_range(part) for part in value]
    return Multirange(parts)


def _read_multirange(value: object) -> object:
    if isinstance(value, Multirange):
        parts: list[Any] = [_read_range(part) for part in value]
        return ranges.MultiRange(parts)
    return value


class _Range(ranges.AbstractSingleRangeImpl[Any]):
    def bind_processor(self, dialect: Dialect) -> Processor:
        return _send_range

    def result_processor(self, dialect: Dialect, coltype: object) -> Processor:
        return _read_range


class _Multirange(ranges.AbstractMultiRangeImpl[Any]):
    def bind_processor(self, dialect: Dialect) -> Processor:
        return _send_multirange

    def result_processor(self, dialect: Dialect, coltype: object) -> Processor:
        return _read_multirange


# The driver types parameters as psycopg does, so the same casts suit it, and an application's SQL
# stays as it was. Only the entries that make psycopg's own objects differ. SQLAlchemy's module
# does not import psycopg.
COLSPECS: dict[Any, Any] = {
    **PGDialect_psycopg.colspecs,
    types.JSON: _Json,
    postgresql.JSON: _Json,
    postgresql.JSONB: _Jsonb,
    postgresql.HSTORE: _Hstore,
    ranges.AbstractSingleRange: _Range,
    ranges.AbstractMultiRange: _Multirange,
}
