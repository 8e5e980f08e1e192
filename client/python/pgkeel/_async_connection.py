"""A connection for asyncio. The blocking one documents the methods."""

import asyncio
import threading
import weakref
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any, Self, TypeVar, overload

from pgkeel._async_cursor import AsyncCursor, AsyncServerCursor
from pgkeel._base_connection import BaseConnection
from pgkeel._options import parse_options
from pgkeel._protocol.statements import Params, Query
from pgkeel._protocol.step import Step
from pgkeel._protocol.transactions import IsolationLevel, Transaction
from pgkeel._protocol.turns import User
from pgkeel._protocol.writes import Write, WriteStatus
from pgkeel._subscription import AsyncSubscription
from pgkeel._transport.waiting import Task, run_async
from pgkeel.rows import RowFactory

T = TypeVar("T")


class AsyncConnection(BaseConnection):
    """Tasks may share it: they take turns, and share its transaction."""

    @classmethod
    async def connect(
        cls,
        url: str = "",
        *,
        autocommit: bool = False,
        row_factory: RowFactory[Any] | None = None,
        **options: object,
    ) -> Self:
        connection = cls(parse_options(url, options), autocommit, row_factory)
        await run_async(connection._greet())
        return connection

    @overload
    def cursor(self, *, row_factory: RowFactory[Any] | None = None) -> AsyncCursor: ...

    @overload
    def cursor(
        self,
        name: str,
        *,
        row_factory: RowFactory[Any] | None = None,
        scrollable: bool | None = None,
        withhold: bool = False,
    ) -> AsyncServerCursor: ...

    def cursor(
        self,
        name: str = "",
        *,
        row_factory: RowFactory[Any] | None = None,
        scrollable: bool | None = None,
        withhold: bool = False,
    ) -> AsyncCursor:
        if not name:
            return AsyncCursor(self, row_factory=row_factory)
        cursor = AsyncServerCursor(self, row_factory=row_factory)
        cursor._name_it(self, name, scrollable, withhold)
        return cursor

    async def execute(
        self,
        query: Query,
        params: Params | None = None,
        *,
        timeout: float | None = None,
        prepare: bool | None = None,
    ) -> AsyncCursor:
        return await self.cursor().execute(query, params, timeout=timeout)

    async def commit(self) -> None:
        await self._run(self._commit())

    async def rollback(self) -> None:
        await self._run(self._rollback())

    @asynccontextmanager
    async def transaction(
        self, savepoint_name: str | None = None, force_rollback: bool = False
    ) -> AsyncIterator[Transaction]:
        block = Transaction(savepoint_name, force_rollback)
        await self._perform(self._transactions.enter(block))
        try:
            yield block
        except BaseException as error:
            if not await self._run(self._transactions.leave(block, error)):
                raise
        else:
            await self._run(self._transactions.leave(block, None))
        finally:
            self._transactions.check_left(block)

    async def write(
        self,
        query: Query,
        params: Params | None = None,
        *,
        key: str,
        buffer: bool = False,
        timeout: float | None = None,
    ) -> Write:
        return await self.write_batch([(query, params)], key=key, buffer=buffer, timeout=timeout)

    async def write_batch(
        self,
        statements: Iterable[tuple[Query, Params | None]],
        *,
        key: str,
        buffer: bool = False,
        timeout: float | None = None,
    ) -> Write:
        return await self._perform(self._write(statements, key, buffer, timeout))

    async def write_status(self, key: str) -> WriteStatus:
        return await run_async(self._write_status(key))

    async def listen(self, *channels: str) -> AsyncSubscription:
        return AsyncSubscription(await run_async(self._listen(channels)))

    async def close(self) -> None:
        await run_async(self._session.close())

    # psycopg's spelling for asyncio. Assigning to the attributes works too.

    async def set_autocommit(self, value: bool) -> None:
        self.autocommit = value

    async def set_isolation_level(self, value: IsolationLevel | None) -> None:
        self.isolation_level = value

    async def set_read_only(self, value: bool | None) -> None:
        self.read_only = value

    async def set_deferrable(self, value: bool | None) -> None:
        self.deferrable = value

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        await run_async(self._exit(_this_task(), failed=error_type is not None))

    async def _perform(self, task: Task[T], within: Step | None = None) -> T:
        return await self._run(self._session.perform(task, within), within)

    async def _run(self, task: Task[T], within: Step | None = None) -> T:
        return await run_async(self._turns.take(_this_task(), task, within))


def _this_task() -> User:
    """A coroutine that the garbage collector closes is in no task, and may be in no loop."""
    try:
        task = asyncio.current_task()
    except RuntimeError:
        task = None
    return threading.get_ident() if task is None else weakref.ref(task)
