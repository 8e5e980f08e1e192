"""All of a named cursor that does not depend on how it waits."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from pgkeel._base_connection import BaseConnection
from pgkeel._base_cursor import BaseCursor
from pgkeel._protocol.portal import Portal
from pgkeel._protocol.statements import Params, Query
from pgkeel._transport.waiting import Task
from pgkeel.errors import NotSupportedError


class BaseServerCursor(BaseCursor):
    def _name_it(
        self, connection: BaseConnection, name: str, scrollable: bool | None, withhold: bool
    ) -> None:
        self.name = name
        self.scrollable = scrollable
        self.withhold = withhold
        self.itersize = 100
        """How many rows iteration fetches at a time."""
        self._portal = Portal(self._session, connection.adapters, name, scrollable, withhold)
        self._portal.timeout = connection.timeout
        self._ahead: deque[tuple[Any, ...]] = deque()  # fetched for iteration, but not yet given

    def _execute(self, query: Query, params: Params | None, timeout: float | None) -> Task[None]:
        self._portal.timeout = self._prepare(timeout)
        self._ahead.clear()
        request = self._portal.declaration(query, params)
        yield from self._owner._transactions.begin_if_needed(self._portal.timeout)
        self._show([(yield from self._portal.declare(request))])
        self.rowcount = -1

    def _executemany(
        self, query: Query, params_seq: Iterable[Params], returning: bool, timeout: float | None
    ) -> Task[None]:
        raise NotSupportedError("A named cursor has no executemany().")

    def _read_ahead(self, count: int | None) -> Task[None]:
        """Fetches until that many rows are here, or all. A function may have opened the cursor."""
        self._check_open()
        if count is not None and count <= len(self._ahead):
            return
        result = yield from self._portal.fetch(None if count is None else count - len(self._ahead))
        for chunk in result.chunks:
            self._ahead += result.rows_of(chunk)
        result.chunks.clear()
        self._result = result
        self.rowcount = self._position + len(self._ahead)

    def _give(self, count: int | None) -> list[Any]:
        count = len(self._ahead) if count is None else min(count, len(self._ahead))
        self._position += count
        return self._made([self._ahead.popleft() for _ in range(count)])

    def _fetch(self, count: int | None) -> Task[list[Any]]:
        yield from self._read_ahead(count)
        return self._give(count)

    def _move(self, value: int, mode: str) -> Task[None]:
        self._check_open()
        target = self._scroll_target(value, mode)
        if target < 0:
            raise IndexError(f"The result has no row {target}.")
        if 0 <= target - self._position <= len(self._ahead):
            self._give(target - self._position)
        else:
            yield from self._portal.move_to(target)
            self._ahead.clear()
            self._position = target

    def _close(self) -> Task[None]:
        was_open = not self.closed
        self._release()
        self._ahead.clear()
        if was_open and not self._session.closed:
            yield from self._session.perform(self._portal.close())
