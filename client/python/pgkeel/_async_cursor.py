"""Cursors for asyncio. The blocking ones document the methods."""

import weakref
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pgkeel._base_cursor import BaseCursor, Streaming
from pgkeel._base_server_cursor import BaseServerCursor
from pgkeel._copy import AsyncCopy
from pgkeel._protocol.statements import Params, Query
from pgkeel.rows import RowFactory

if TYPE_CHECKING:
    from pgkeel._async_connection import AsyncConnection


class AsyncCursor(BaseCursor):
    def __init__(
        self, connection: "AsyncConnection", *, row_factory: RowFactory[Any] | None = None
    ) -> None:
        super().__init__(connection, row_factory)
        self.connection = connection

    async def execute(
        self,
        query: Query,
        params: Params | None = None,
        *,
        timeout: float | None = None,
        prepare: bool | None = None,
    ) -> Self:
        await self.connection._perform(self._execute(query, params, timeout))
        return self

    async def executemany(
        self,
        query: Query,
        params_seq: Iterable[Params],
        *,
        returning: bool = False,
        timeout: float | None = None,
    ) -> None:
        await self.connection._perform(self._executemany(query, params_seq, returning, timeout))

    def stream(
        self, query: Query, params: Params | None = None, *, timeout: float | None = None
    ) -> AsyncGenerator[Any, None]:
        streaming = Streaming(self, query, params, timeout)
        rows = self._stream(streaming)
        # asyncio closes a dropped generator only later, which the next statement cannot wait for.
        weakref.finalize(rows, streaming.abandon)
        return rows

    @asynccontextmanager
    async def copy(
        self, statement: Query, *, timeout: float | None = None
    ) -> AsyncIterator[AsyncCopy]:
        connection = self.connection
        step = await connection._perform(self._start_copy(statement, timeout))
        resume = partial(connection._perform, within=step.step)
        try:
            copy = AsyncCopy(step, connection.adapters, resume)
            yield copy
            await resume(copy._finish())
        finally:
            if not step.step.done:
                step.step.abandon()
                await connection._run(self._stop_copy(step), step.step)
            self._show_copy(step)

    async def fetchone(self) -> Any:  # noqa: ANN401
        rows = await self._fetch_rows(1)
        return rows[0] if rows else None

    async def fetchmany(self, size: int | None = None) -> list[Any]:
        return await self._fetch_rows(self._size(size))

    async def fetchall(self) -> list[Any]:
        return await self._fetch_rows(None)

    async def results(self) -> AsyncIterator[Self]:
        more = self._result is not None
        while more:
            yield self
            more = bool(self.nextset())

    async def scroll(self, value: int, mode: str = "relative") -> None:
        self._scroll(value, mode)

    async def close(self) -> None:
        self._release()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:  # noqa: ANN401
        if rows := self._take(1):
            return rows[0]
        raise StopAsyncIteration

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _fetch_rows(self, count: int | None) -> list[Any]:
        return self._take(count)

    async def _stream(self, streaming: Streaming) -> AsyncGenerator[Any, None]:
        try:
            while not streaming.done:
                for row in await self.connection._perform(streaming.next_rows(), streaming.step):
                    yield row
        finally:
            streaming.abandon()


class AsyncServerCursor(BaseServerCursor, AsyncCursor):
    async def scroll(self, value: int, mode: str = "relative") -> None:
        await self.connection._perform(self._move(value, mode))

    async def close(self) -> None:
        await self.connection._run(self._close())

    async def __anext__(self) -> Any:  # noqa: ANN401
        if not self._ahead:
            await self.connection._perform(self._read_ahead(self._size(self.itersize)))
        if not self._ahead:
            raise StopAsyncIteration
        return self._give(1)[0]

    async def _fetch_rows(self, count: int | None) -> list[Any]:
        return await self.connection._perform(self._fetch(count))
