"""A Session stream that is opened when first needed, and again whenever it held nothing."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from pgkeel._options import Options
from pgkeel._protocol import failures
from pgkeel._protocol.calls import GRACE, call_options, set_duration, start_call
from pgkeel._protocol.step import Step, outcome_if_lost
from pgkeel._transport.network import on_network_thread, refuse_on_network_thread
from pgkeel._transport.stream import Stream
from pgkeel._transport.tracing import current_traceparent
from pgkeel._transport.waiting import Task, until
from pgkeel.errors import Diagnostic, Error, OperationalError, Outcome, ProgrammingError
from pgkeel.v1 import failure_pb2, session_pb2
from pgkeel.v1.call_pb2 import Pinning
from pgkeel.v1.failure_pb2 import Failure
from pgkeel.v1.session_pb2 import SessionRequest, SessionResponse

T = TypeVar("T")

# Several replicas may be draining at once, but a server that always asks for another stream must
# not hold a step for ever.
_MAX_REOPENINGS = 8


class Session:
    def __init__(self, options: Options, on_notice: Callable[[Diagnostic], None]) -> None:
        self.options = options
        self.transaction = session_pb2.TRANSACTION_STATE_NONE
        self.pinned = False
        self.carried = False
        self.closed = False
        self.loss: Failure | None = None
        """What ended the session, unless it was closed on purpose."""
        self.step: Step | None = None
        """The step that is running."""
        self._on_notice = on_notice
        self._stream: Stream | None = None
        self._opening = False
        # A step failed while something was held, so the end of the stream may be on its way.
        self._in_doubt = False

    def __del__(self) -> None:
        self.discard()

    @property
    def in_transaction(self) -> bool:
        return self.transaction != session_pb2.TRANSACTION_STATE_NONE

    @property
    def holds_state(self) -> bool:
        return self.pinned or self.carried or self.in_transaction

    @property
    def busy(self) -> bool:
        return self._opening or self.step is not None

    def check_open(self) -> None:
        if self.loss is not None:
            failure = Failure(
                code=failure_pb2.FAILURE_CODE_CONNECTION_FAILED,
                outcome=failure_pb2.OUTCOME_NOT_EXECUTED,
                message=f"The connection is lost: {self.loss.message}",
                suggestion="Open another.",
            )
            raise failures.exception_for(failure)
        if self.closed:
            raise OperationalError("The connection is closed.")
        if (stream := self._stream) is not None:
            stream.network.check_process()

    def perform(self, task: Task[T], within: Step | None = None) -> Task[T]:
        """Runs a task that uses the session, and stops its step if anything interrupts it.

        A task that goes on with a step that an earlier one started names it as `within`.
        """
        self.check_open()
        if within is not None and within.abandoned:
            raise ProgrammingError("This stream() or copy() has been stopped.")
        if within is not None and within.done:  # the running step, if any, is another's
            return (yield from task)
        if within is None:
            yield from self._make_way()
        try:
            return (yield from task)
        except GeneratorExit:  # nobody is left to wait
            if (step := self.step) is not None:
                step.abandon()
            raise
        except BaseException as error:
            if self.step is not None:
                error.add_note(f"pgkeel: {(yield from self.stop_step())}")
            raise

    def start(
        self, request: SessionRequest, timeout: float | None, if_lost: Outcome | None = None
    ) -> Task[tuple[Step, SessionResponse]]:
        """Sends a step, and returns it with the first part of its answer."""
        refuse_on_network_thread()
        yield from self._make_way()  # the parameters may have come from a stream() of this session
        set_duration(request.timeout, timeout)
        request.traceparent = current_traceparent()
        reopenings = 0
        while True:
            stream = yield from self._open(timeout)
            request.pin = self.options.pin and not self.pinned
            step = self.step = Step(stream, request, timeout)
            step.if_lost = if_lost
            stream.expendable = False
            stream.send(step.parcel)
            try:
                return step, (yield from self.receive(step))
            except Error as error:
                reopenings += 1
                if reopenings > _MAX_REOPENINGS or not self._may_send_again(step, error):
                    raise

    def receive(self, step: Step) -> Task[SessionResponse]:
        """The next part of the step's answer. Raises its failure."""
        stream = step.stream
        if not (yield from until(stream, stream.readable, step.overdue_at())):
            raise self.give_up(step)
        message = stream.take()
        if message is None:
            raise failures.exception_for(self._take_end(stream))
        response = SessionResponse.FromString(message)
        step.answered = True
        ready = response.ready
        failed = ready.HasField("failure")
        if response.HasField("ready"):
            self._in_doubt = failed and (self.holds_state or self._in_doubt)
            if failed and self._lost_state(step, ready):
                self._drop_stream(ready.failure, harmless=False)
            elif not self.closed:
                self.transaction, self.pinned = ready.transaction, ready.pinned
                self.carried = ready.carried
            step.done, self.step = True, None
            stream.expendable = not (self.holds_state or self._in_doubt)
        for notice in (*response.chunk.notices, *ready.failure.notices):
            self._on_notice(Diagnostic.from_message(notice))
        if failed:
            raise failures.exception_for(ready.failure, step.sql(ready.failure.statement_index))
        return response

    def give_up(self, step: Step) -> Error:
        """Drops the stream of a server that has stopped answering."""
        failure = failures.unanswered(self.options, self._outcome_of_loss(step))
        step.stream.abort(distrust=True)
        self._drop_stream(failure, harmless=not self._in_doubt)
        return failures.exception_for(failure)

    def stop_step(self) -> Task[str]:
        """Cancels the running step, waits for its end, and says what became of it."""
        step = self.step
        if step is None:
            return "no statement was running."
        step.abandon()
        try:
            while not step.done:
                yield from self.receive(step)
        except Error as error:
            outcome = error.outcome or Outcome.UNKNOWN
            return f"the statement was stopped, and its outcome is {outcome.name}."
        finally:
            step.stream.limit_reading(step.done)
        return "the statement had already succeeded."

    def close(self) -> Task[None]:
        """Returns once the server has freed what the session held, or has had time to.

        It needs no turn: it takes no message from the stream, and a running call only fails.
        """
        self.closed = True
        stream, step = self._stream, self.step
        if stream is None or stream.network.inherited or on_network_thread():
            self.discard()
            return
        try:
            if step is not None:
                step.abandon()
            stream.finish_sending()
            if step is not None or self.holds_state:
                yield from until(stream, lambda: stream.end is not None, time.monotonic() + GRACE)
            else:
                self._stream = None  # it ends by itself
        finally:
            self.discard()

    def discard(self) -> None:
        """Closes without waiting. The server rolls back and frees what the session held."""
        self.closed, self.pinned, self.carried = True, False, False
        self.transaction = session_pb2.TRANSACTION_STATE_NONE
        if (stream := self._stream) is not None:
            stream.abort()
        self._stream = self.step = None

    def drop_transaction(self) -> None:
        """Rolls back without waiting, by ending the stream. The next step opens another."""
        if self.pinned or self.carried:
            self.discard()
            raise OperationalError(
                "A finalizer on the driver's own thread cannot wait for a rollback, so this "
                "connection, which is pinned or carries settings, has been closed instead. Close "
                "connections before dropping them."
            )
        self.transaction = session_pb2.TRANSACTION_STATE_NONE
        self._drop_stream(Failure(), harmless=True)

    def _make_way(self) -> Task[None]:
        if (step := self.step) is None:
            return
        if not step.abandoned:
            raise ProgrammingError(
                "The connection is in the middle of a stream() or copy(). Finish or close that "
                "first, or use another connection."
            )
        yield from self.stop_step()
        self.check_open()

    def _open(self, timeout: float | None) -> Task[Stream]:
        # Between steps the server sends nothing but the end of the stream.
        if (stream := self._stream) is not None and stream.end is not None:
            failure = self._take_end(stream)
            if self.closed:
                raise failures.exception_for(failure)
        stream = self._stream
        self.check_open()
        if stream is not None:
            return stream
        # The options go alone. A step then only ever enters a session that the server has
        # accepted, and which it will not drop without saying whether that step ran.
        request = SessionRequest(options=call_options(self.options))
        request.options.large_rows_unpacked = True
        if pinning := self.options.pinning:
            request.options.pinning = Pinning.Value(f"PINNING_{pinning.upper()}")
        try:
            self._opening = True
            stream, answer = yield from start_call(
                self.options,
                "Session",
                request,
                timeout=min(self.options.connect_timeout, (timeout or math.inf) + GRACE),
                more_requests=True,
            )
            self._stream = stream
        finally:
            self._opening = False
        ready = SessionResponse.FromString(answer).ready
        if ready.HasField("failure") or self.closed:
            stream.abort()
            self._stream = None
            self.check_open()
            raise failures.exception_for(ready.failure)
        return stream

    def _may_send_again(self, step: Step, error: Error) -> bool:
        if self.closed or step.answered or step.cancelled or error.failure is None:
            return False
        end = step.stream.end
        if end is None or end.aborted:  # as when the server fell silent, and the time is up
            return False
        if error.failure.reopen_session:
            return True
        return error.outcome is Outcome.NOT_EXECUTED and failures.sent_failure(end) is None

    def _lost_state(self, step: Step, ready: session_pb2.Ready) -> bool:
        """Whether a failed step took what was held with it. The end of the stream then follows."""
        code = ready.failure.code
        if self.pinned and not ready.pinned and code != failure_pb2.FAILURE_CODE_QUERY_ERROR:
            return True
        if not self.in_transaction or ready.transaction != session_pb2.TRANSACTION_STATE_NONE:
            return False
        could_not_end_it = outcome_if_lost(step.request, True) is Outcome.ROLLED_BACK
        return could_not_end_it or code == failure_pb2.FAILURE_CODE_CONNECTION_FAILED

    def _outcome_of_loss(self, step: Step | None) -> Outcome:
        if step is None or (step.stream.end is not None and not step.parcel.left):
            return Outcome.ROLLED_BACK if self.in_transaction else Outcome.NOT_EXECUTED
        return step.if_lost or outcome_if_lost(step.request, self.in_transaction)

    def _take_end(self, stream: Stream) -> Failure:
        assert stream.end is not None
        failure = failures.sent_failure(stream.end)
        if failure is None:
            outcome = Outcome.UNKNOWN if self.closed else self._outcome_of_loss(self.step)
            failure = failures.broken_off(self.options, stream.end, outcome)
            harmless = not self._in_doubt
        else:
            # A server that ends a session in any other way knows of a loss that this side may not.
            refused = failure.outcome == failure_pb2.OUTCOME_NOT_EXECUTED and not self._in_doubt
            harmless = failure.reopen_session or refused
        self._drop_stream(failure, harmless)
        return failure

    def _drop_stream(self, failure: Failure, harmless: bool) -> None:
        if (step := self.step) is not None:
            step.done = True
        if (stream := self._stream) is not None:
            stream.abort()
        self._stream, self.step, self._in_doubt = None, None, False
        if self.closed or (harmless and not self.holds_state):
            return
        failure.retryable = failure.reopen_session = False
        failure.suggestion = (
            f"{failure.suggestion} This connection has ended, with its transaction, locks and "
            "settings; open another."
        ).lstrip()
        self.loss = failure
        self.discard()
