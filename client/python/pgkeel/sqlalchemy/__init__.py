"""The SQLAlchemy dialect `postgresql+pgkeel://host:port`, for SQLAlchemy 2.0 and 2.1."""

from pgkeel.sqlalchemy._async_dialect import AsyncPgkeelDialect
from pgkeel.sqlalchemy._dialect import PgkeelDialect

dialect = PgkeelDialect
dialect_async = AsyncPgkeelDialect

__all__ = ["AsyncPgkeelDialect", "PgkeelDialect", "dialect", "dialect_async"]
