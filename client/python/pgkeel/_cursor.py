"""Cursors that block."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self

from pgkeel._base_cursor import BaseCursor, Streaming
from pgkeel._base_server_cursor import BaseServerCursor
from pgkeel._copy import Copy
from pgkeel._protocol.statements import Params, Query
from pgkeel.rows import RowFactory

if TYPE_CHECKING:
    from pgkeel._connection import Connection


class Cursor(BaseCursor):
    """Runs statements, and holds their results. It belongs to one thread."""

    def __init__(
        self, connection: "Connection", *, row_factory: RowFactory[Any] | None = None
    ) -> None:
        super().__init__(connection, row_factory)
        self.connection = connection

    def execute(
        self,
        query: Query,
        params: Params | None = None,
        *,
        timeout: float | None = None,
        prepare: bool | None = None,
    ) -> Self:
        """Runs a statement. Without parameters, the SQL may be several; see nextset().

        `prepare` is accepted for code written for psycopg, and has no effect.
        """
        self.connection._perform(self._execute(query, params, timeout))
        return self

    def executemany(
        self,
        query: Query,
        params_seq: Iterable[Params],
        *,
        returning: bool = False,
        timeout: float | None = None,
    ) -> None:
        """Runs a statement for each set of parameters, many to a round trip, all or nothing.

        `rowcount` is then the sum. With `returning`, each has a result of its own instead.
        """
        self.connection._perform(self._executemany(query, params_seq, returning, timeout))

    def stream(
        self, query: Query, params: Params | None = None, *, timeout: float | None = None
    ) -> Generator[Any, None, None]:
        """Yields rows as they arrive, in flat memory. Leaving early cancels the statement."""
        streaming = Streaming(self, query, params, timeout)
        try:
            while not streaming.done:
                yield from self.connection._perform(streaming.next_rows(), streaming.step)
        finally:
            streaming.abandon()

    @contextmanager
    def copy(self, statement: Query, *, timeout: float | None = None) -> Iterator[Copy]:
        """Runs a COPY FROM STDIN or TO STDOUT. After an exception, nothing is loaded."""
        connection = self.connection
        step = connection._perform(self._start_copy(statement, timeout))
        resume = partial(connection._perform, within=step.step)
        try:
            copy = Copy(step, connection.adapters, resume)
            yield copy
            resume(copy._finish())
        finally:
            if not step.step.done:
                step.step.abandon()
                connection._run(self._stop_copy(step), step.step)
            self._show_copy(step)

    def fetchone(self) -> Any:  # noqa: ANN401
        """The next row, or None."""
        rows = self._fetch_rows(1)
        return rows[0] if rows else None

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return self._fetch_rows(self._size(size))

    def fetchall(self) -> list[Any]:
        return self._fetch_rows(None)

    def results(self) -> Iterator[Self]:
        """Yields the cursor at this result, and at each that follows."""
        more = self._result is not None
        while more:
            yield self
            more = bool(self.nextset())

    def scroll(self, value: int, mode: str = "relative") -> None:
        self._scroll(value, mode)

    def close(self) -> None:
        self._release()

    def __iter__(self) -> Iterator[Any]:
        return self._take_each()

    def __next__(self) -> Any:  # noqa: ANN401
        for row in self:
            return row
        raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _fetch_rows(self, count: int | None) -> list[Any]:
        return self._take(count)


class ServerCursor(BaseServerCursor, Cursor):
    """A named cursor, whose rows stay in PostgreSQL until they are fetched."""

    def scroll(self, value: int, mode: str = "relative") -> None:
        self.connection._perform(self._move(value, mode))

    def close(self) -> None:
        self.connection._run(self._close())

    def __iter__(self) -> Iterator[Any]:
        while True:
            if not self._ahead:
                self.connection._perform(self._read_ahead(self._size(self.itersize)))
            if not self._ahead:
                return
            yield self._give(1)[0]

    def _fetch_rows(self, count: int | None) -> list[Any]:
        return self.connection._perform(self._fetch(count))
