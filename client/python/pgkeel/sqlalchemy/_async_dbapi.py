"""Makes the driver's asyncio classes look like DB-API ones.

SQLAlchemy calls these in a greenlet, from which `await_only` hands a coroutine to the event loop.
Its own classes for this are private, and differ between its releases.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Self

from sqlalchemy.engine import AdaptedConnection
from sqlalchemy.util import await_only

import pgkeel
from pgkeel import AsyncConnection, AsyncCursor, Column


class _Cursor(ABC):
    """What both kinds of cursor have."""

    arraysize = 1

    def execute(self, query: str, params: Any = None, *, timeout: float | None = None) -> Self:
        await_only(self._run(lambda cursor: cursor.execute(query, params, timeout=timeout)))
        return self

    def executemany(self, query: str, params_seq: Any, *, timeout: float | None = None) -> None:
        await_only(self._run(lambda cursor: cursor.executemany(query, params_seq, timeout=timeout)))

    def fetchone(self) -> Any:
        rows = self.fetchmany(1)
        return rows[0] if rows else None

    @abstractmethod
    def fetchmany(self, size: int | None = None) -> list[Any]: ...

    @abstractmethod
    def close(self) -> None: ...

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fetchone, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    async def _run(self, statement: Callable[[AsyncCursor], Awaitable[object]]) -> None: ...

    async def _async_soft_close(self) -> None:  # noqa: B027
        """SQLAlchemy calls this before it takes a result out of the greenlet."""


class _BufferedCursor(_Cursor):
    """Takes the whole result at once, since the application reads it outside the greenlet."""

    def __init__(self, connection: AsyncConnection) -> None:
        self.description: list[Column] | None = None
        self.rowcount = -1
        self._connection = connection
        self._rows: deque[Any] = deque()

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return [self._rows.popleft() for _ in range(min(size or self.arraysize, len(self._rows)))]

    def fetchall(self) -> list[Any]:
        rows, self._rows = self._rows, deque()
        return list(rows)

    def close(self) -> None:
        self._rows.clear()

    async def _run(self, statement: Callable[[AsyncCursor], Awaitable[object]]) -> None:
        self._rows.clear()
        async with self._connection.cursor() as cursor:
            await statement(cursor)
            self.description, self.rowcount = cursor.description, cursor.rowcount
            if self.description is not None:
                self._rows.extend(await cursor.fetchall())


class _ServerCursor(_Cursor):
    def __init__(self, connection: AsyncConnection, name: str) -> None:
        self.name = name
        self._cursor = connection.cursor(name)

    @property
    def description(self) -> list[Column] | None:
        return self._cursor.description

    @property
    def rowcount(self) -> int:
        return self._cursor.rowcount

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return await_only(self._cursor.fetchmany(size or self.arraysize))

    def fetchall(self) -> list[Any]:
        return await_only(self._cursor.fetchall())

    def close(self) -> None:
        await_only(self._cursor.close())

    async def _run(self, statement: Callable[[AsyncCursor], Awaitable[object]]) -> None:
        await statement(self._cursor)


def _forwarded(name: str) -> property:
    return property(
        lambda self: getattr(self._connection, name),
        lambda self, value: setattr(self._connection, name, value),
    )


class AwaitingConnection(AdaptedConnection):
    _connection: Any

    # None of these waits.
    adapters = _forwarded("adapters")
    add_notice_handler = _forwarded("add_notice_handler")
    autocommit = _forwarded("autocommit")
    broken = _forwarded("broken")
    closed = _forwarded("closed")
    deferrable = _forwarded("deferrable")
    info = _forwarded("info")
    isolation_level = _forwarded("isolation_level")
    read_only = _forwarded("read_only")
    timeout = _forwarded("timeout")

    def __init__(self, connection: AsyncConnection) -> None:
        self._connection = connection

    def cursor(self, name: str = "") -> _Cursor:
        return _ServerCursor(self._connection, name) if name else _BufferedCursor(self._connection)

    def execute(self, query: str, params: Any = None, *, timeout: float | None = None) -> _Cursor:
        return self.cursor().execute(query, params, timeout=timeout)

    def commit(self) -> None:
        await_only(self._connection.commit())

    def rollback(self) -> None:
        await_only(self._connection.rollback())

    def close(self) -> None:
        await_only(self._connection.close())


class AwaitingModule:
    """The driver's module, with another connect()."""

    def __getattr__(self, name: str) -> Any:
        return getattr(pgkeel, name)

    def connect(
        self,
        *args: Any,
        async_creator_fn: Callable[..., Awaitable[AsyncConnection]] = AsyncConnection.connect,
        **options: Any,
    ) -> AwaitingConnection:
        """SQLAlchemy passes create_async_engine's `async_creator` as `async_creator_fn`."""
        return AwaitingConnection(await_only(async_creator_fn(*args, **options)))
