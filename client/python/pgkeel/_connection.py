"""A connection that blocks."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar, overload

from pgkeel._base_connection import BaseConnection
from pgkeel._cursor import Cursor, ServerCursor
from pgkeel._options import parse_options
from pgkeel._protocol.statements import Params, Query
from pgkeel._protocol.step import Step
from pgkeel._protocol.transactions import Transaction
from pgkeel._protocol.writes import Write, WriteStatus
from pgkeel._subscription import Subscription
from pgkeel._transport.waiting import Task, run
from pgkeel.rows import RowFactory

T = TypeVar("T")


class Connection(BaseConnection):
    """Threads may share it: they take turns, and share its transaction.

    As a context manager it commits, unless there was an exception, and closes.
    """

    @classmethod
    def connect(
        cls,
        url: str = "",
        *,
        autocommit: bool = False,
        row_factory: RowFactory[Any] | None = None,
        **options: object,
    ) -> Self:
        """Connects to pgkeel://host:port?option=value. Keywords override the URL's options."""
        connection = cls(parse_options(url, options), autocommit, row_factory)
        run(connection._greet())
        return connection

    @overload
    def cursor(self, *, row_factory: RowFactory[Any] | None = None) -> Cursor: ...

    @overload
    def cursor(
        self,
        name: str,
        *,
        row_factory: RowFactory[Any] | None = None,
        scrollable: bool | None = None,
        withhold: bool = False,
    ) -> ServerCursor: ...

    def cursor(
        self,
        name: str = "",
        *,
        row_factory: RowFactory[Any] | None = None,
        scrollable: bool | None = None,
        withhold: bool = False,
    ) -> Cursor:
        """With a name, a server-side cursor."""
        if not name:
            return Cursor(self, row_factory=row_factory)
        cursor = ServerCursor(self, row_factory=row_factory)
        cursor._name_it(self, name, scrollable, withhold)
        return cursor

    def execute(
        self,
        query: Query,
        params: Params | None = None,
        *,
        timeout: float | None = None,
        prepare: bool | None = None,
    ) -> Cursor:
        """Runs the SQL on a new cursor."""
        return self.cursor().execute(query, params, timeout=timeout)

    def commit(self) -> None:
        self._run(self._commit(), may_nest=False)

    def rollback(self) -> None:
        self._run(self._rollback(), may_nest=False)

    @contextmanager
    def transaction(
        self, savepoint_name: str | None = None, force_rollback: bool = False
    ) -> Iterator[Transaction]:
        """A transaction, or a savepoint inside one. An exception rolls it back."""
        block = Transaction(savepoint_name, force_rollback)
        self._perform(self._transactions.enter(block))
        try:
            yield block
        except BaseException as error:
            if not self._run(self._transactions.leave(block, error)):
                raise
        else:
            self._run(self._transactions.leave(block, None))
        finally:
            self._transactions.check_left(block)

    def write(
        self,
        query: Query,
        params: Params | None = None,
        *,
        key: str,
        buffer: bool = False,
        timeout: float | None = None,
    ) -> Write:
        """Runs and commits a statement at most once, however often it is sent with this key.

        With `buffer`, the server keeps it on disk if the database is away.
        """
        return self.write_batch([(query, params)], key=key, buffer=buffer, timeout=timeout)

    def write_batch(
        self,
        statements: Iterable[tuple[Query, Params | None]],
        *,
        key: str,
        buffer: bool = False,
        timeout: float | None = None,
    ) -> Write:
        """As write(), for several statements in one transaction."""
        return self._perform(self._write(statements, key, buffer, timeout))

    def write_status(self, key: str) -> WriteStatus:
        """What became of a keyed write."""
        return run(self._write_status(key))

    def listen(self, *channels: str) -> Subscription:
        """Returns once nothing can be missed without a Gap. It outlives the connection."""
        return Subscription(run(self._listen(channels)))

    def close(self) -> None:
        """Rolls back, and frees the connection's locks. It stops whatever is running."""
        run(self._session.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        run(self._exit(threading.get_ident(), failed=error_type is not None))

    def _perform(self, task: Task[T], within: Step | None = None) -> T:
        return self._run(self._session.perform(task, within), within)

    def _run(self, task: Task[T], within: Step | None = None, may_nest: bool = True) -> T:
        return run(self._turns.take(threading.get_ident(), task, within, may_nest))
