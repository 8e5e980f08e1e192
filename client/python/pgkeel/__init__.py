"""A DB-API 2.0 and asyncio driver for pgkeel, with the habits of psycopg 3."""

from pgkeel import _before_grpc, errors, rows, sql  # noqa: F401
from pgkeel._async_connection import AsyncConnection
from pgkeel._async_cursor import AsyncCursor, AsyncServerCursor
from pgkeel._base_connection import ConnectionInfo, TransactionStatus
from pgkeel._connection import Connection
from pgkeel._copy import AsyncCopy, Copy
from pgkeel._cursor import Cursor, ServerCursor
from pgkeel._dbapi import (
    BINARY,
    DATETIME,
    NUMBER,
    ROWID,
    STRING,
    Binary,
    Date,
    DateFromTicks,
    Time,
    TimeFromTicks,
    Timestamp,
    TimestampFromTicks,
)
from pgkeel._protocol.listening import Gap, Notify
from pgkeel._protocol.results import Column
from pgkeel._protocol.transactions import IsolationLevel, Rollback, Transaction
from pgkeel._protocol.writes import Write, WriteState, WriteStatus
from pgkeel._subscription import AsyncSubscription, Subscription
from pgkeel._values.adapters import Adapters
from pgkeel._values.loaders import approximate_interval
from pgkeel.errors import (
    DatabaseError,
    DataError,
    Diagnostic,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    NotSupportedError,
    OperationalError,
    Outcome,
    ProgrammingError,
    Warning,
)
from pgkeel.rows import dict_row
from pgkeel.types.json import Json, Jsonb
from pgkeel.types.multirange import Multirange
from pgkeel.types.range import Range

__version__ = "0.3.0"

apilevel = "2.0"
paramstyle = "pyformat"
threadsafety = 2

connect = Connection.connect

__all__ = [
    "BINARY",
    "DATETIME",
    "NUMBER",
    "ROWID",
    "STRING",
    "Adapters",
    "AsyncConnection",
    "AsyncCopy",
    "AsyncCursor",
    "AsyncServerCursor",
    "AsyncSubscription",
    "Binary",
    "Column",
    "Connection",
    "ConnectionInfo",
    "Copy",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Date",
    "DateFromTicks",
    "Diagnostic",
    "Error",
    "Gap",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "IsolationLevel",
    "Json",
    "Jsonb",
    "Multirange",
    "NotSupportedError",
    "Notify",
    "OperationalError",
    "Outcome",
    "ProgrammingError",
    "Range",
    "Rollback",
    "ServerCursor",
    "Subscription",
    "Time",
    "TimeFromTicks",
    "Timestamp",
    "TimestampFromTicks",
    "Transaction",
    "TransactionStatus",
    "Warning",
    "Write",
    "WriteState",
    "WriteStatus",
    "apilevel",
    "approximate_interval",
    "connect",
    "dict_row",
    "errors",
    "paramstyle",
    "rows",
    "sql",
    "threadsafety",
]
