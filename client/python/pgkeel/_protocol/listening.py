"""A Listen stream that is made again when it ends, with a gap to say so."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from pgkeel._options import Options
from pgkeel._protocol import failures
from pgkeel._protocol.calls import backoff, start_call
from pgkeel._transport.stream import Stream
from pgkeel._transport.waiting import Task, sleep, until
from pgkeel.errors import Error, ProgrammingError
from pgkeel.v1 import listen_pb2

_LASTING_CODES = ("invalid_request", "permission_denied", "unauthenticated", "internal", None)


@dataclass(frozen=True)
class Notify:
    channel: str
    payload: str


@dataclass(frozen=True)
class Gap:
    """Notifications may have been missed here. The subscription is working again."""

    cause: str
    """connection_lost, overflow or resubscribed."""
    reason: str


class Listener:
    def __init__(self, options: Options, channels: Sequence[str]) -> None:
        self.closed = False
        self._stream: Stream | None = None
        if not all(isinstance(channel, str) for channel in channels):
            raise ProgrammingError("Give each channel's name as a str, as in listen('a', 'b').")
        self._options = options
        self._request = listen_pb2.ListenRequest(channels=channels)
        self._why_ended = ""
        self._delays = backoff()
        self._next_attempt = 0.0

    def __del__(self) -> None:
        self.close()

    def subscribe(self, patient: bool = True) -> Task[None]:
        """Returns once the server is listening."""
        limit = self._options.connect_timeout
        self._stream, _ = yield from start_call(
            self._options, "Listen", self._request, timeout=limit, patient=patient
        )
        if self.closed:  # by another thread, meanwhile
            self._stream.abort()

    def next_event(self, timeout: float | None) -> Task[Notify | Gap | None]:
        """None when the time is up or the listener is closed."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while not self.closed:
            if (stream := self._stream) is None:
                if deadline is not None and deadline < self._next_attempt:
                    yield from sleep(deadline - time.monotonic())
                    break
                if (yield from self._subscribe_again()):
                    return Gap("resubscribed", f"The subscription had ended: {self._why_ended}")
                continue
            stream.network.check_process()
            if not (yield from until(stream, stream.readable, deadline)):
                break
            if (message := stream.take()) is None:
                assert stream.end is not None
                self._why_ended = (failures.sent_failure(stream.end) or stream.end).message
                self._stream, self._delays = None, backoff()
            elif (event := _event(message)) is not None:
                return event
        return None

    def close(self) -> None:
        self.closed = True
        if self._stream is not None:
            self._stream.abort()

    def _subscribe_again(self) -> Task[bool]:
        yield from sleep(self._next_attempt - time.monotonic())
        try:
            yield from self.subscribe(patient=False)
        except Error as error:
            if error.code in _LASTING_CODES and not error.retryable:
                raise
            return False
        finally:
            self._next_attempt = time.monotonic() + next(self._delays)
        return True


def _event(message: bytes) -> Notify | Gap | None:
    response = listen_pb2.ListenResponse.FromString(message)
    if response.HasField("notification"):
        return Notify(response.notification.channel, response.notification.payload)
    if response.HasField("gap"):
        known = listen_pb2.Gap.Cause.DESCRIPTOR.values_by_number.get(response.gap.cause)
        cause = known.name.removeprefix("CAUSE_").lower() if known else "unspecified"
        return Gap(cause, response.gap.reason)
    return None  # of a kind that a newer server added
