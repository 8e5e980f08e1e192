"""When a connection begins and ends transactions, and in what mode."""

from contextlib import suppress
from enum import IntEnum
from typing import TypeVar

from pgkeel._protocol.session import Session
from pgkeel._transport.network import on_network_thread
from pgkeel._transport.waiting import Task
from pgkeel.errors import Error, InterfaceError, Outcome, ProgrammingError
from pgkeel.sql import Identifier
from pgkeel.v1.session_pb2 import SessionRequest
from pgkeel.v1.statement_pb2 import Statement

T = TypeVar("T")


class IsolationLevel(IntEnum):
    READ_UNCOMMITTED = 1
    READ_COMMITTED = 2
    REPEATABLE_READ = 3
    SERIALIZABLE = 4


class Transaction:
    """One `with connection.transaction()` block."""

    def __init__(self, savepoint_name: str | None, force_rollback: bool) -> None:
        self.savepoint_name = savepoint_name
        self.force_rollback = force_rollback
        self.outermost = False
        """It began the transaction, and so ends it."""


class Rollback(Exception):
    """Raise it to roll back and leave the innermost transaction() block, or the one given."""

    def __init__(self, transaction: Transaction | None = None) -> None:
        super().__init__()
        self.transaction = transaction


class Transactions:
    def __init__(self, session: Session) -> None:
        self.autocommit = False
        self.isolation_level: IsolationLevel | None = None
        self.read_only: bool | None = None
        self.deferrable: bool | None = None
        self.timeout = session.options.timeout
        self.blocks: list[Transaction] = []
        self._session = session

    def begin_if_needed(self, timeout: float | None) -> Task[None]:
        if not self.autocommit and not self._session.in_transaction:
            yield from self._begin(timeout)

    def end(self, verb: str) -> Task[None]:
        if self.blocks:
            raise ProgrammingError(
                f"{verb.lower()}() cannot be called inside a transaction() block, which commits "
                "when it ends and rolls back on an exception, such as pgkeel.Rollback."
            )
        yield from self._end(verb)

    def atomically(self, task: Task[T], timeout: float | None) -> Task[T]:
        """Runs several steps in a transaction of their own."""
        try:
            yield from self._begin(timeout)
            result = yield from task
        except GeneratorExit:
            self._session.discard()
            raise
        except BaseException:
            yield from self._undo()
            raise
        yield from self._end("COMMIT")
        return result

    def enter(self, block: Transaction) -> Task[None]:
        block.outermost = not self._session.in_transaction
        if not block.outermost and not block.savepoint_name:
            block.savepoint_name = f"_pgkeel_{len(self.blocks) + 1}"
        try:
            if block.outermost:
                yield from self._begin(self.timeout)
            if block.savepoint_name:
                yield from self._command(
                    f"SAVEPOINT {Identifier(block.savepoint_name).as_string()}"
                )
        except GeneratorExit:
            self._session.discard()
            raise
        except BaseException:
            if block.outermost:
                yield from self._undo()
            raise
        self.blocks.append(block)

    def leave(self, block: Transaction, error: BaseException | None) -> Task[bool]:
        """Returns whether the error was a Rollback that ends here."""
        in_order = self.blocks[-1] is block
        self.blocks.remove(block)
        if not in_order:
            self._session.discard()
            raise ProgrammingError(
                "transaction() blocks ended out of order, as when threads or tasks share a "
                "connection. It has been closed, and its transaction rolled back."
            )
        savepoint = Identifier(block.savepoint_name or "").as_string()
        if error is None and not block.force_rollback:
            keep = self._end("COMMIT") if block.outermost else self._command(f"RELEASE {savepoint}")
            try:
                yield from self._session.perform(keep)
            except ProgrammingError:
                if block.outermost:  # perhaps a stream() was left unfinished
                    yield from self._undo()
                raise
            return False

        if block.outermost:
            yield from self._undo()
        elif not self._session.closed:
            yield from self._undo_to(savepoint)
        return isinstance(error, Rollback) and error.transaction in (None, block)

    def check_left(self, block: Transaction) -> None:
        """For a block whose end never got its turn. Later statements must not join its work."""
        if block in self.blocks:
            self.blocks.remove(block)
            self._session.discard()

    def _undo_to(self, savepoint: str) -> Task[None]:
        try:
            yield from self._session.stop_step()
            undo = self._command(f"ROLLBACK TO {savepoint}; RELEASE {savepoint}")
            yield from self._session.perform(undo)
        except (InterfaceError, GeneratorExit):  # a finalizer, which cannot wait
            self._session.discard()  # or the block's work could still be committed
            raise

    def _undo(self) -> Task[None]:
        """Rolls back without hiding the error that is the reason."""
        try:
            with suppress(Error):
                self._session.check_open()
                yield from self._session.stop_step()
                yield from self._end("ROLLBACK")
        finally:
            if self._session.in_transaction:  # so that no later statement joins it
                self._session.discard()

    def _begin(self, timeout: float | None) -> Task[None]:
        words = ["BEGIN"]
        if self.isolation_level is not None:
            words.append("ISOLATION LEVEL " + self.isolation_level.name.replace("_", " "))
        if self.read_only is not None and not self._session.options.read_only:
            words.append("READ ONLY" if self.read_only else "READ WRITE")
        if self.deferrable is not None:
            words.append("DEFERRABLE" if self.deferrable else "NOT DEFERRABLE")
        # A BEGIN that is lost with its stream has left nothing, and can be sent again.
        yield from self._command(" ".join(words), timeout, Outcome.NOT_EXECUTED)

    def _end(self, verb: str) -> Task[None]:
        if not self._session.in_transaction:
            self._session.check_open()  # another thread's close() may be why there is none
        elif verb == "ROLLBACK" and on_network_thread():
            self._session.drop_transaction()
        else:
            if_lost = Outcome.UNKNOWN if verb == "COMMIT" else Outcome.ROLLED_BACK
            yield from self._command(verb, if_lost=if_lost)

    def _command(
        self, sql: str, timeout: float | None = None, if_lost: Outcome = Outcome.ROLLED_BACK
    ) -> Task[None]:
        request = (
            SessionRequest(script=sql)
            if ";" in sql
            else SessionRequest(statement=Statement(sql=sql))
        )
        step, _ = yield from self._session.start(request, timeout or self.timeout, if_lost)
        while not step.done:
            yield from self._session.receive(step)
