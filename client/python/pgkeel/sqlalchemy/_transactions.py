"""The part of the dialect that runs transactions.

Modes are attributes of the driver's connection, which puts them into each BEGIN. PostgreSQL's
dialect would send SET SESSION CHARACTERISTICS, and so pin the session.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from sqlalchemy import Connection, exc
from sqlalchemy.dialects.postgresql.base import PGDialect
from sqlalchemy.engine import Dialect
from sqlalchemy.engine.characteristics import ConnectionCharacteristic

from pgkeel import IsolationLevel, TransactionStatus

_LEVELS = {level.name.replace("_", " "): level for level in IsolationLevel}


@contextmanager
def without_begin(dbapi_connection: Any) -> Iterator[None]:
    """Keeps the driver from beginning a transaction. One that is open stays open."""
    switch = dbapi_connection.info.transaction_status is TransactionStatus.IDLE
    switch = switch and not dbapi_connection.autocommit
    if switch:
        dbapi_connection.autocommit = True
    try:
        yield
    finally:
        if switch and not dbapi_connection.closed:
            dbapi_connection.autocommit = False


class _Mode(ConnectionCharacteristic):
    transactional = True

    def __init__(self, attribute: str) -> None:
        self._attribute = attribute

    def get_characteristic(self, dialect: Dialect, dbapi_conn: Any) -> Any:
        return getattr(dbapi_conn, self._attribute)

    def set_characteristic(self, dialect: Dialect, dbapi_conn: Any, value: Any) -> None:
        setattr(dbapi_conn, self._attribute, value)

    def reset_characteristic(self, dialect: Dialect, dbapi_conn: Any) -> None:
        # False would say READ WRITE from then on, even where the default is read-only.
        setattr(dbapi_conn, self._attribute, None)


def _send_with_xid(connection: Connection, command: str, xid: str) -> None:
    """These commands take no parameters. E'' is read the same way under every setting."""
    quoted = xid.replace("\\", "\\\\").replace("'", "''")
    with closing(connection.connection.cursor()) as cursor:
        cursor.execute(f"{command} E'{quoted}'")


def _end_prepared(connection: Connection, command: str, xid: str, recover: bool) -> None:
    dbapi_connection = connection.connection.dbapi_connection
    assert dbapi_connection is not None
    if recover:
        dbapi_connection.rollback()  # PostgreSQL refuses the command inside a transaction
    with without_begin(dbapi_connection):
        _send_with_xid(connection, command, xid)


class TransactionalDialect(PGDialect):
    connection_characteristics = PGDialect.connection_characteristics.union(
        {"postgresql_readonly": _Mode("read_only"), "postgresql_deferrable": _Mode("deferrable")}
    )

    def get_isolation_level_values(self, dbapi_conn: Any) -> Any:
        return (*_LEVELS, "AUTOCOMMIT")

    def set_isolation_level(self, dbapi_connection: Any, level: str) -> None:
        dbapi_connection.autocommit = level == "AUTOCOMMIT"
        dbapi_connection.isolation_level = _LEVELS.get(level)

    def get_isolation_level(self, dbapi_connection: Any) -> Any:
        idle = dbapi_connection.info.transaction_status is TransactionStatus.IDLE
        try:
            return super().get_isolation_level(dbapi_connection)
        finally:
            if idle and not dbapi_connection.closed:
                dbapi_connection.rollback()  # asking began a transaction

    def detect_autocommit_setting(self, dbapi_conn: Any) -> bool:
        return bool(dbapi_conn.autocommit)

    def set_readonly(self, connection: Any, value: bool) -> None:
        connection.read_only = value

    def get_readonly(self, connection: Any) -> bool:
        return bool(connection.read_only)

    def set_deferrable(self, connection: Any, value: bool) -> None:
        connection.deferrable = value

    def get_deferrable(self, connection: Any) -> bool:
        return bool(connection.deferrable)

    def do_begin_twophase(self, connection: Connection, xid: Any) -> None:
        if not isinstance(xid, str):
            raise exc.ArgumentError(f"A transaction's xid must be a str, not {type(xid).__name__}.")
        if connection.connection.autocommit:
            raise exc.InvalidRequestError(
                "A two-phase transaction cannot begin while the isolation level is AUTOCOMMIT."
            )

    def do_prepare_twophase(self, connection: Connection, xid: Any) -> None:
        _send_with_xid(connection, "PREPARE TRANSACTION", xid)

    def do_commit_twophase(
        self, connection: Connection, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if is_prepared:
            _end_prepared(connection, "COMMIT PREPARED", xid, recover)
        else:
            self.do_commit(connection.connection)

    def do_rollback_twophase(
        self, connection: Connection, xid: Any, is_prepared: bool = True, recover: bool = False
    ) -> None:
        if is_prepared:
            _end_prepared(connection, "ROLLBACK PREPARED", xid, recover)
        else:
            self.do_rollback(connection.connection)

    def do_recover_twophase(self, connection: Connection) -> list[Any]:
        dbapi_connection = connection.connection.dbapi_connection
        with without_begin(dbapi_connection), closing(connection.connection.cursor()) as cursor:
            # Those of other databases cannot be ended from this one.
            cursor.execute(
                "SELECT gid FROM pg_catalog.pg_prepared_xacts"
                " WHERE database = pg_catalog.current_database()"
            )
            return [gid for (gid,) in cursor.fetchall()]
