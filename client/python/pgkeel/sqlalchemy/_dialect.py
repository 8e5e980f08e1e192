"""The dialect for create_engine."""

import logging
from collections.abc import Callable
from contextlib import closing
from typing import Any
from uuid import uuid4

from sqlalchemy import URL, util
from sqlalchemy.dialects.postgresql import HSTORE
from sqlalchemy.dialects.postgresql.base import PGCompiler, PGExecutionContext
from sqlalchemy.engine import Dialect, ExecutionContext
from sqlalchemy.engine.interfaces import ExecuteStyle

import pgkeel
from pgkeel._options import seconds
from pgkeel.sqlalchemy._paging import fitting_page_size
from pgkeel.sqlalchemy._transactions import TransactionalDialect, without_begin
from pgkeel.sqlalchemy._types import COLSPECS, load_hstore

# Where SQLAlchemy's own dialects for PostgreSQL log notices.
_notices = logging.getLogger("sqlalchemy.dialects.postgresql")


def _log_notice(notice: pgkeel.Diagnostic) -> None:
    _notices.info("%s: %s", notice.severity, notice.message_primary)


def _timeout(context: Any) -> float | None:
    value = None if context is None else context.execution_options.get("pgkeel_timeout")
    return None if value is None else seconds("pgkeel_timeout", value)


class _Compiler(PGCompiler):
    def render_bind_cast(self, type_: Any, dbapi_type: Any, sqltext: str) -> str:
        cast: str = super().render_bind_cast(type_, dbapi_type, sqltext)
        # A subscript after a bare cast would be read as a part of the type's name.
        return f"({cast})" if isinstance(dbapi_type, HSTORE) else cast


class _ExecutionContext(PGExecutionContext):
    def pre_exec(self) -> None:
        if self.execute_style is ExecuteStyle.INSERTMANYVALUES:
            option = "insertmanyvalues_page_size"
            wanted = self.execution_options.get(option, self.dialect.insertmanyvalues_page_size)
            page_size = fitting_page_size(self.parameters, wanted)
            self.execution_options = util.immutabledict(
                {**self.execution_options, option: page_size}
            )

    def create_server_side_cursor(self) -> Any:
        return self._dbapi_connection.cursor(f"sqlalchemy_{uuid4().hex}")


class PgkeelDialect(TransactionalDialect):
    driver = "pgkeel"
    colspecs = COLSPECS
    statement_compiler = _Compiler
    execution_ctx_cls = _ExecutionContext
    supports_statement_cache = True
    supports_server_side_cursors = True
    supports_sane_multi_rowcount = True

    @classmethod
    def import_dbapi(cls) -> Any:
        return pgkeel

    @classmethod
    def get_async_dialect_cls(cls, url: URL) -> type[Dialect]:
        from pgkeel.sqlalchemy._async_dialect import AsyncPgkeelDialect  # it imports this module

        return AsyncPgkeelDialect

    def retrieve_dbapi_version(self, dbapi: Any) -> Any:
        """Only SQLAlchemy 2.1 asks."""
        return util.parse_version_string(dbapi.__version__)

    def create_connect_args(self, url: URL) -> tuple[list[str], dict[str, Any]]:
        """Hands the URL to the driver whole, so that the two accept and refuse the same ones."""
        if url.password is not None and url.username is None:
            url = url.set(username="")  # or SQLAlchemy would leave the password out
        return [url.set(drivername="pgkeel").render_as_string(hide_password=False)], {}

    def on_connect(self) -> Callable[[Any], None]:
        return self._set_up

    def do_execute(
        self, cursor: Any, statement: str, parameters: Any, context: ExecutionContext | None = None
    ) -> None:
        cursor.execute(statement, parameters, timeout=_timeout(context))

    def do_execute_no_params(
        self, cursor: Any, statement: str, context: ExecutionContext | None = None
    ) -> None:
        cursor.execute(statement, timeout=_timeout(context))

    def do_executemany(
        self, cursor: Any, statement: str, parameters: Any, context: ExecutionContext | None = None
    ) -> None:
        cursor.executemany(statement, parameters, timeout=_timeout(context))

    def do_ping(self, dbapi_connection: Any) -> bool:
        try:
            with without_begin(dbapi_connection), closing(dbapi_connection.cursor()) as cursor:
                cursor.execute("SELECT 1")
        except pgkeel.OperationalError as error:
            # The ping itself found a dead stream. That closes no connection that held nothing, so
            # is_disconnect says no, and the pool would raise the error instead of trying anew.
            if error.code == "connection_failed" and not dbapi_connection.closed:
                return False
            raise
        return True

    def is_disconnect(self, e: Exception, connection: Any, cursor: Any) -> bool:
        """A connection that held nothing outlives any failure, so only the driver can tell."""
        return isinstance(e, pgkeel.Error) and connection is not None and bool(connection.closed)

    def _set_up(self, dbapi_connection: Any) -> None:
        dbapi_connection.add_notice_handler(_log_notice)
        # On the connection rather than the types, so that they apply to text() as well.
        adapters: pgkeel.Adapters = dbapi_connection.adapters
        adapters.register_loader("hstore", load_hstore)
        if self._json_serializer is not None:
            adapters.json_dumps = self._json_serializer
        deserialize: Any = self._json_deserializer
        if deserialize is not None:
            adapters.json_loads = lambda text: deserialize(text.encode())  # bytes, as with psycopg
        if self._native_inet_types is False:
            adapters.register_loader("inet", str)
            adapters.register_loader("cidr", str)
