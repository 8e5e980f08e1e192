"""All of a cursor that does not depend on how it waits."""

import itertools
import operator
import time
from collections.abc import Iterable, Iterator, Sequence
from types import GenericAlias
from typing import Any

from pgkeel._base_connection import BaseConnection
from pgkeel._protocol.copying import CopyStep
from pgkeel._protocol.results import Column, Result, refuse_copy, run_step, total_count
from pgkeel._protocol.statements import Params, Query, batches_for, bind, step_for
from pgkeel._protocol.step import Step
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel.errors import Error, InterfaceError, ProgrammingError
from pgkeel.rows import RowFactory, RowMaker
from pgkeel.v1.session_pb2 import SessionRequest, SessionResponse


class BaseCursor:
    def __init__(self, connection: BaseConnection, row_factory: RowFactory[Any] | None) -> None:
        connection._session.check_open()
        self.arraysize = 1
        self.closed = False
        self._owner = connection
        self._session = connection._session
        self._row_factory = row_factory or connection.row_factory
        self._step: Step | None = None  # of a stream() or copy()
        self._description: list[Column] | None = None
        self._make_row: RowMaker[Any] | None = None
        self._show(())

    def __class_getitem__(cls, row: object) -> GenericAlias:
        """Lets an annotation name a type of row, as with psycopg. Rows are typed as Any."""
        return GenericAlias(cls, row)

    @property
    def adapters(self) -> Adapters:
        """The connection's."""
        return self._owner.adapters

    @property
    def row_factory(self) -> RowFactory[Any]:
        return self._row_factory

    @row_factory.setter
    def row_factory(self, factory: RowFactory[Any]) -> None:
        self._row_factory, self._make_row = factory, None

    @property
    def description(self) -> list[Column] | None:
        result = self._result
        if self._description is None and result is not None and result.has_rows:
            self._description = [Column.from_message(column) for column in result.columns]
        return self._description

    @property
    def statusmessage(self) -> str | None:
        """PostgreSQL's tag for the statement, such as "INSERT 0 3"."""
        return None if self._result is None else self._result.tag or None

    @property
    def rownumber(self) -> int | None:
        """The index of the row that the next fetch returns."""
        return self._position if self._result is not None and self._result.has_rows else None

    def nextset(self) -> bool | None:
        """Moves to the result of the next statement. None if there is no other."""
        self._check_open()
        following = next(self._later_results, None)
        if following is None:
            return None
        self._select(following)
        return True

    def setinputsizes(self, sizes: Sequence[Any]) -> None:
        """Has no effect, as DB-API 2.0 allows."""

    def setoutputsize(self, size: Any, column: int | None = None) -> None:  # noqa: ANN401
        """Has no effect, as DB-API 2.0 allows."""

    def _show(self, results: Sequence[Result]) -> None:
        self._later_results = iter(results)
        self._select(next(self._later_results, None))

    def _select(self, result: Result | None) -> None:
        self._result = result
        self.rowcount = -1 if result is None else result.count
        self._description = self._make_row = None
        self._position = 0
        # One chunk at a time is unpacked. `_first` is the position of its first row.
        self._rows: list[tuple[Any, ...]] = []
        self._first = self._next_chunk = 0

    def _check_open(self) -> None:
        if self.closed:
            raise InterfaceError("The cursor is closed.")

    def _current(self) -> Result:
        self._check_open()
        if self._result is None:
            raise ProgrammingError("There is nothing to fetch: the cursor has no result.")
        if not self._result.has_rows:
            raise ProgrammingError(
                f"There is nothing to fetch: {self._result.tag} returns no rows."
            )
        return self._result

    def _made(self, rows: list[tuple[Any, ...]]) -> list[Any]:
        if self._make_row is None:
            self._make_row = self._row_factory(self)
        return rows if self._make_row is tuple else list(map(self._make_row, rows))

    def _take(self, count: int | None) -> list[Any]:
        """Fetches that many rows, or all, from the result that is here."""
        result = self._current()
        position = self._position
        end = result.size if count is None else min(position + count, result.size)
        taken: list[tuple[Any, ...]] = []
        if position < self._first:
            self._rows, self._first, self._next_chunk = [], 0, 0
        while position < end:
            if position < self._first + len(self._rows):
                part = self._rows[position - self._first : end - self._first]
                taken += part
                position += len(part)
            else:
                rows = result.rows_of(result.chunks[self._next_chunk])
                self._first += len(self._rows)
                self._rows = rows
                self._next_chunk += 1
        self._position = position
        return self._made(taken)

    def _take_each(self) -> Iterator[Any]:
        while True:
            at = self._position - self._first
            if self._make_row is not None and 0 <= at < len(self._rows):
                self._position += 1
                yield self._make_row(self._rows[at])
            elif rows := self._take(1):
                yield rows[0]
            else:
                return

    def _size(self, size: int | None) -> int:
        size = size or self.arraysize
        if not isinstance(size, int) or size < 1:
            raise ProgrammingError(f"The number of rows to fetch must be positive, not {size!r}.")
        return size

    def _scroll(self, value: int, mode: str) -> None:
        target = self._scroll_target(value, mode)
        if not 0 <= target < self._current().size:
            raise IndexError(f"The result has no row {target}.")
        self._position = target

    def _scroll_target(self, value: int, mode: str) -> int:
        if mode not in ("relative", "absolute"):
            raise ValueError(f"mode must be 'relative' or 'absolute', not {mode!r}.")
        return operator.index(value) + (self._position if mode == "relative" else 0)

    def _release(self) -> None:
        self.closed = True
        self._rows, self._later_results = [], iter(())
        if self._result is not None:
            self._result.chunks.clear()
        if self._step is not None:
            self._step.abandon()

    def _prepare(self, timeout: float | None) -> float | None:
        """Forgets the last result, and returns the next statement's limit."""
        self._check_open()
        self._show(())
        return self._owner._limit(timeout)

    def _run_step(self, request: SessionRequest, limit: float | None) -> Task[Sequence[Result]]:
        yield from self._owner._transactions.begin_if_needed(limit)
        return (yield from run_step(self._session, request, limit, self.adapters))

    def _execute(self, query: Query, params: Params | None, timeout: float | None) -> Task[None]:
        limit = self._prepare(timeout)
        request = step_for(query, params, self.adapters)
        self._show((yield from self._run_step(request, limit)))

    def _executemany(
        self, query: Query, params_seq: Iterable[Params], returning: bool, timeout: float | None
    ) -> Task[None]:
        limit = self._prepare(timeout)
        batches = batches_for(query, params_seq, self.adapters)
        first = list(itertools.islice(batches, 2))
        task = self._run_batches(itertools.chain(first, batches), returning, limit)
        # One step is atomic by itself.
        if len(first) > 1 and self._owner.autocommit and not self._session.in_transaction:
            task = self._owner._transactions.atomically(task, limit)
        results, count = yield from task
        self._show(results)
        if not returning or not first:
            self.rowcount = count

    def _run_batches(
        self, batches: Iterable[SessionRequest], returning: bool, limit: float | None
    ) -> Task[tuple[list[Result], int]]:
        began = time.monotonic()
        kept: list[Result] = []
        counts, sent = [], 0
        for batch in batches:
            left = None if limit is None else max(limit - (time.monotonic() - began), 0.001)
            batch.statements.totals_only = not returning
            try:
                results = yield from self._run_step(batch, left)
            except Error as error:
                if error.failure is not None and error.failure.HasField("statement_index"):
                    error.failure.statement_index += sent
                raise
            sent += len(batch.statements.statements)
            counts.append(total_count(result.count for result in results))
            if returning:
                kept += results
            else:
                kept = [results[-1].without_rows()]
        return kept, total_count(counts) if counts else 0

    def _start(self, request: SessionRequest, limit: float | None) -> Task[SessionResponse]:
        yield from self._owner._transactions.begin_if_needed(limit)
        self._step, response = yield from self._session.start(request, limit)
        return response

    def _start_copy(self, statement: Query, timeout: float | None) -> Task[CopyStep]:
        limit = self._prepare(timeout)
        response = yield from self._start(step_for(statement, None, self.adapters), limit)
        assert self._step is not None
        copy = CopyStep(self._session, self._step, response, self.adapters)
        yield from copy.begin()
        return copy

    def _stop_copy(self, copy: CopyStep) -> Task[None]:
        """Waits for the end of a COPY that was abandoned, as by an exception in its block."""
        if copy.step is self._session.step:
            yield from self._session.stop_step()

    def _show_copy(self, copy: CopyStep) -> None:
        self._show([result for result in copy.results if result.tag.startswith("COPY")])


class Streaming:
    """The state of one stream(), which keeps no rows."""

    def __init__(
        self, cursor: BaseCursor, query: Query, params: Params | None, timeout: float | None
    ) -> None:
        self.step: Step | None = None
        self._cursor = cursor
        self._limit = cursor._prepare(timeout)
        self._request = SessionRequest()
        self._result: Result | None = None
        bind(self._request.statement, query, params, cursor.adapters)

    @property
    def done(self) -> bool:
        return self.step is not None and self.step.done and not self.step.abandoned

    def next_rows(self) -> Task[list[Any]]:
        cursor = self._cursor
        cursor._check_open()
        if self.step is None:
            response = yield from cursor._start(self._request, self._limit)
            self.step = cursor._step
        else:
            response = yield from cursor._session.receive(self.step)
        refuse_copy(response)
        if not response.HasField("chunk"):
            return []
        if self._result is None:
            self._result = Result(response.chunk, cursor.adapters)
            cursor._show([self._result])
        else:
            self._result.add(response.chunk)
        result = self._result
        if result.tag and not result.has_rows:
            while self.step is not None and not self.step.done:
                yield from cursor._session.receive(self.step)
            raise ProgrammingError(f"stream() needs rows, but {result.tag} ran and returned none.")
        cursor.rowcount, cursor._position = result.count, result.size
        return cursor._made(result.rows_of(result.chunks.pop())) if result.chunks else []

    def abandon(self) -> None:
        if self.step is not None:
            self.step.abandon()
