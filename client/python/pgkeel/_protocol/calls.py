"""Starts calls that are safe to repeat, and repeats them while the server is being replaced."""

import math
import random
import time
from collections.abc import Iterator

from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message

from pgkeel._options import Options
from pgkeel._protocol import failures
from pgkeel._transport.stream import Parcel, Stream
from pgkeel._transport.waiting import Task, sleep, until
from pgkeel.errors import Outcome
from pgkeel.v1 import failure_pb2
from pgkeel.v1.call_pb2 import CallOptions
from pgkeel.v1.failure_pb2 import Failure

# The server answers a timeout or a cancel within about a second, whatever PostgreSQL does.
GRACE = 3.0


def call_options(options: Options) -> CallOptions:
    message = CallOptions(read_only=options.read_only, settings=options.settings, packed_rows=True)
    if options.wait_for_database is not None:
        message.wait_for_database = options.wait_for_database
        message.fail_fast = not options.wait_for_database
    return message


def set_duration(field: Duration, seconds: float | None) -> None:
    if seconds is not None:
        field.FromNanoseconds(max(int(seconds * 1e9), 1))


def backoff() -> Iterator[float]:
    limit = 0.02
    while True:
        yield random.uniform(limit / 2, limit)
        limit = min(limit * 2, 1.0)


def start_call(
    options: Options,
    method: str,
    request: Message,
    *,
    timeout: float | None,
    if_lost: Outcome = Outcome.NOT_EXECUTED,
    more_requests: bool = False,
    patient: bool = True,
) -> Task[tuple[Stream, bytes]]:
    """Returns the call's stream and its first answer, for which it waits `timeout`.

    A server that is draining is passed over, for up to connect_timeout. So is one that cannot be
    reached, if the caller is patient; otherwise that is tried twice, since the first try may only
    have found a connection that had gone stale.
    """
    give_up = time.monotonic() + min(options.connect_timeout, timeout or math.inf)
    delays = backoff()
    in_doubt, first = False, True
    while True:
        parcel = Parcel(request.SerializeToString())
        stream = Stream(options, method, None if more_requests else parcel)
        try:
            if more_requests:
                stream.send(parcel)
            answer = yield from _first_answer(options, stream, parcel, timeout, if_lost)
        except BaseException:
            stream.abort()
            raise
        if isinstance(answer, bytes):
            return stream, answer

        assert stream.end is not None
        in_doubt |= answer.outcome == failure_pb2.OUTCOME_UNKNOWN
        if failures.sent_failure(stream.end) is not None:
            again = answer.code == failure_pb2.FAILURE_CODE_SHUTTING_DOWN
        else:
            again = (patient or first) and answer.code == failure_pb2.FAILURE_CODE_CONNECTION_FAILED
        again &= not stream.end.aborted
        delay, first = next(delays), False
        if not again or time.monotonic() + delay >= give_up:
            if in_doubt and answer.outcome != failure_pb2.OUTCOME_COMMITTED:
                answer.outcome = failure_pb2.OUTCOME_UNKNOWN
            raise failures.exception_for(answer)
        yield from sleep(delay)


def unary_call(
    options: Options,
    method: str,
    request: Message,
    *,
    timeout: float | None,
    if_lost: Outcome = Outcome.NOT_EXECUTED,
    patient: bool = True,
) -> Task[bytes]:
    stream, answer = yield from start_call(
        options, method, request, timeout=timeout, if_lost=if_lost, patient=patient
    )
    stream.expendable = True  # only its status is still to come
    return answer


def _first_answer(
    options: Options, stream: Stream, parcel: Parcel, timeout: float | None, if_lost: Outcome
) -> Task[bytes | Failure]:
    began = time.monotonic()
    deadline = None if timeout is None else began + timeout
    # A request that has not left within connect_timeout is not going to.
    connected_by = began + min(options.connect_timeout, timeout or math.inf)
    if not (yield from until(stream, stream.readable, connected_by)) and parcel.left:
        yield from until(stream, stream.readable, deadline)

    if not stream.readable():
        stream.abort(distrust=True)
        failure = failures.unanswered(options, if_lost if parcel.left else Outcome.NOT_EXECUTED)
    elif (answer := stream.take()) is not None:
        return answer
    else:
        assert stream.end is not None
        if (sent := failures.sent_failure(stream.end)) is not None:
            return sent
        outcome = if_lost if parcel.left else Outcome.NOT_EXECUTED
        if outcome is Outcome.NOT_EXECUTED and not stream.end.aborted:
            return failures.unreachable(options, stream.end)
        failure = failures.broken_off(options, stream.end, outcome)
    failure.retryable = True
    return failure
