"""All of a connection that does not depend on how it waits."""

import logging
from collections.abc import Callable, Iterable
from enum import IntEnum
from types import GenericAlias, SimpleNamespace
from typing import Any

from pgkeel import errors
from pgkeel._options import Options, seconds
from pgkeel._protocol import writes
from pgkeel._protocol.calls import unary_call
from pgkeel._protocol.listening import Listener
from pgkeel._protocol.results import Column, Result, total_count
from pgkeel._protocol.session import Session
from pgkeel._protocol.statements import Params, Query
from pgkeel._protocol.transactions import IsolationLevel, Transactions
from pgkeel._protocol.turns import Turns, User
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel.errors import Diagnostic
from pgkeel.rows import RowFactory, tuple_row
from pgkeel.v1 import call_pb2, session_pb2
from pgkeel.v1.health_pb2 import HealthRequest

NoticeHandler = Callable[[Diagnostic], object]

_logger = logging.getLogger("pgkeel")

_ISOLATIONS = {
    None: call_pb2.ISOLATION_UNSPECIFIED,
    IsolationLevel.READ_UNCOMMITTED: call_pb2.ISOLATION_READ_COMMITTED,  # as in PostgreSQL
    IsolationLevel.READ_COMMITTED: call_pb2.ISOLATION_READ_COMMITTED,
    IsolationLevel.REPEATABLE_READ: call_pb2.ISOLATION_REPEATABLE_READ,
    IsolationLevel.SERIALIZABLE: call_pb2.ISOLATION_SERIALIZABLE,
}


class TransactionStatus(IntEnum):
    IDLE = 0
    ACTIVE = 1
    INTRANS = 2
    INERROR = 3
    UNKNOWN = 4


class ConnectionInfo:
    """What is known of a connection without asking the server."""

    def __init__(self, session: Session) -> None:
        self.host = session.options.host
        self.port = session.options.port
        self._session = session

    @property
    def pinned(self) -> bool:
        """It keeps one of the pool's connections between transactions."""
        return self._session.pinned

    @property
    def carried(self) -> bool:
        """It has settings or a role, which pgkeel applies on each connection that it uses."""
        return self._session.carried

    @property
    def transaction_status(self) -> TransactionStatus:
        session = self._session
        if session.closed:
            return TransactionStatus.UNKNOWN
        if session.step is not None:
            return TransactionStatus.ACTIVE
        if session.transaction == session_pb2.TRANSACTION_STATE_FAILED:
            return TransactionStatus.INERROR
        return TransactionStatus.INTRANS if session.in_transaction else TransactionStatus.IDLE


class _NoticeHandlers(list[NoticeHandler]):
    def __call__(self, notice: Diagnostic) -> None:
        for handler in tuple(self):
            try:
                handler(notice)
            except Exception:  # the statement is not to blame
                _logger.exception("A notice handler failed")


class BaseConnection:
    Warning = errors.Warning
    Error = errors.Error
    InterfaceError = errors.InterfaceError
    DatabaseError = errors.DatabaseError
    DataError = errors.DataError
    OperationalError = errors.OperationalError
    IntegrityError = errors.IntegrityError
    InternalError = errors.InternalError
    ProgrammingError = errors.ProgrammingError
    NotSupportedError = errors.NotSupportedError

    def __init__(
        self, options: Options, autocommit: bool, row_factory: RowFactory[Any] | None
    ) -> None:
        self.adapters = Adapters()
        self.row_factory: RowFactory[Any] = row_factory or tuple_row
        self._notice_handlers = _NoticeHandlers()
        self._session = Session(options, self._notice_handlers)
        self._transactions = Transactions(self._session)
        self._turns = Turns(self._session)
        self.info = ConnectionInfo(self._session)
        self.autocommit = autocommit

    def __class_getitem__(cls, row: object) -> GenericAlias:
        """Lets an annotation name a type of row, as with psycopg. Rows are typed as Any."""
        return GenericAlias(cls, row)

    def __repr__(self) -> str:
        state = "closed" if self.closed else self.info.transaction_status.name
        return f"<pgkeel.{type(self).__name__} {self._session.options.address} [{state}]>"

    @property
    def closed(self) -> bool:
        return self._session.closed

    @property
    def broken(self) -> bool:
        """It was lost with a transaction or other state, and not closed on purpose."""
        return self._session.loss is not None

    @property
    def autocommit(self) -> bool:
        return self._transactions.autocommit

    @autocommit.setter
    def autocommit(self, value: bool) -> None:
        self._check_changeable("autocommit")
        if value not in (True, False):
            raise errors.ProgrammingError("autocommit must be True or False.")
        self._transactions.autocommit = bool(value)

    @property
    def isolation_level(self) -> IsolationLevel | None:
        """Of the transactions that the driver begins. None leaves it to the database."""
        return self._transactions.isolation_level

    @isolation_level.setter
    def isolation_level(self, value: IsolationLevel | None) -> None:
        self._check_changeable("isolation_level")
        self._transactions.isolation_level = None if value is None else IsolationLevel(value)

    @property
    def read_only(self) -> bool | None:
        """Always true on a connection that was opened with the read_only option."""
        return self._session.options.read_only or self._transactions.read_only

    @read_only.setter
    def read_only(self, value: bool | None) -> None:
        self._check_changeable("read_only")
        self._transactions.read_only = None if value is None else bool(value)

    @property
    def deferrable(self) -> bool | None:
        return self._transactions.deferrable

    @deferrable.setter
    def deferrable(self, value: bool | None) -> None:
        self._check_changeable("deferrable")
        self._transactions.deferrable = None if value is None else bool(value)

    @property
    def timeout(self) -> float | None:
        """The limit, in seconds, of each statement that has none of its own."""
        return self._transactions.timeout

    @timeout.setter
    def timeout(self, value: float | None) -> None:
        self._transactions.timeout = None if value is None else seconds("timeout", value)

    def add_notice_handler(self, handler: NoticeHandler) -> None:
        self._notice_handlers.append(handler)

    def remove_notice_handler(self, handler: NoticeHandler) -> None:
        self._notice_handlers.remove(handler)

    def cancel(self) -> None:
        """Stops the running statement, if there is one. Any thread may call it."""
        if (step := self._session.step) is not None:
            step.cancel()

    def terminate(self) -> None:
        """Closes without waiting. The server stops the statement and rolls back."""
        self._session.discard()

    def _check_changeable(self, name: str) -> None:
        self._session.check_open()
        if self._session.in_transaction or self._transactions.blocks:
            raise errors.ProgrammingError(
                f"{name} cannot change inside a transaction; commit or roll back first."
            )

    def _limit(self, timeout: float | None) -> float | None:
        return self.timeout if timeout is None else seconds("timeout", timeout)

    def _greet(self) -> Task[None]:
        """Checks the address and the credentials, without a session and without the database."""
        options = self._session.options
        yield from unary_call(
            options, "Health", HealthRequest(), timeout=options.connect_timeout, patient=False
        )

    def _commit(self) -> Task[None]:
        return self._session.perform(self._transactions.end("COMMIT"))

    def _rollback(self) -> Task[None]:
        self._session.check_open()
        yield from self._session.stop_step()
        yield from self._session.perform(self._transactions.end("ROLLBACK"))

    def _exit(self, user: User, failed: bool) -> Task[None]:
        try:
            if not failed and not self.closed:
                yield from self._turns.take(user, self._commit())
        except GeneratorExit:
            self.terminate()
            raise
        finally:
            yield from self._session.close()

    def _listen(self, channels: tuple[str, ...]) -> Task[Listener]:
        self._session.check_open()
        listener = Listener(self._session.options, channels)
        yield from listener.subscribe()
        return listener

    def _write(
        self,
        statements: Iterable[tuple[Query, Params | None]],
        key: str,
        buffer: bool,
        timeout: float | None,
    ) -> Task[writes.Write]:
        if self._session.holds_state:
            raise errors.ProgrammingError(
                "A keyed write commits by itself, outside the connection's session, so it cannot "
                "run in a transaction, or on a connection that is pinned or carries settings."
            )
        options = self._session.options
        request = writes.keyed_request(options, statements, self.adapters, key, buffer)
        request.options.isolation = _ISOLATIONS[self.isolation_level]
        request.options.read_only = bool(self.read_only)
        response = yield from writes.send_write(options, request, self._limit(timeout))

        rows: list[Any] = []
        counts = []
        for entry in response.entries:
            for notice in entry.result.notices:
                self._notice_handlers(Diagnostic.from_message(notice))
            result = Result(entry.result, self.adapters)
            counts.append(result.count)
            if result.size:
                described = SimpleNamespace(description=[*map(Column.from_message, result.columns)])
                rows += map(self.row_factory(described), result.rows_of(entry.result))
        state = writes.WriteState(response.info.write_state)
        return writes.Write(state, response.info.duplicate, total_count(counts), rows)

    def _write_status(self, key: str) -> Task[writes.WriteStatus]:
        self._session.check_open()
        return writes.get_write(self._session.options, key)
