"""The dialect for create_async_engine."""

from typing import Any

from sqlalchemy import URL, AsyncAdaptedQueuePool, Pool

from pgkeel.sqlalchemy._async_dbapi import AwaitingModule
from pgkeel.sqlalchemy._dialect import PgkeelDialect


class AsyncPgkeelDialect(PgkeelDialect):
    is_async = True
    has_terminate = True
    supports_statement_cache = True  # SQLAlchemy wants it said by each class

    @classmethod
    def import_dbapi(cls) -> Any:
        return AwaitingModule()

    @classmethod
    def get_pool_class(cls, url: URL) -> type[Pool]:
        return AsyncAdaptedQueuePool

    def get_driver_connection(self, connection: Any) -> Any:
        return connection.driver_connection

    def do_terminate(self, dbapi_connection: Any) -> None:
        """The garbage collector may call this, so it cannot wait."""
        dbapi_connection.driver_connection.terminate()
