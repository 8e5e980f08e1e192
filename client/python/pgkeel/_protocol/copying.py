"""A step that is a COPY FROM STDIN or a COPY TO STDOUT."""

from collections import deque

from pgkeel._protocol.results import Result, add_chunk
from pgkeel._protocol.session import Session
from pgkeel._protocol.step import Step
from pgkeel._transport.stream import Parcel
from pgkeel._transport.waiting import Task, until
from pgkeel._values.adapters import Adapters
from pgkeel.errors import Outcome, ProgrammingError
from pgkeel.v1.session_pb2 import SessionRequest, SessionResponse

MESSAGE_BYTES = 128 << 10

_DONE = SessionRequest(copy_done=SessionRequest.CopyDone()).SerializeToString()


class CopyStep:
    def __init__(
        self, session: Session, step: Step, first: SessionResponse, adapters: Adapters
    ) -> None:
        self.step = step
        self.results: list[Result] = []
        self.loading = False
        self.received: deque[bytes] = deque()
        self._exported = False
        self._session = session
        self._adapters = adapters
        self._take(first)

    def begin(self) -> Task[None]:
        """Waits until the direction is known."""
        while not (self.loading or self.received or self.step.done):
            yield from self._receive()
        if self.loading and self.step.request.HasField("statement"):
            self.step.if_lost = Outcome.ROLLED_BACK  # until the end of the data is sent
        exported_nothing = any(result.tag == "COPY 0" for result in self.results)
        if not (self.loading or self.received or exported_nothing):
            raise ProgrammingError(
                "copy() needs a COPY FROM STDIN or a COPY TO STDOUT. This SQL was neither, and "
                "has run."
            )

    def send(self, data: bytes | bytearray) -> Task[None]:
        step, stream = self.step, self.step.stream
        for at in range(0, len(data), MESSAGE_BYTES):
            if not (
                yield from until(
                    stream, lambda: stream.writable() or stream.readable(), step.overdue_at()
                )
            ):
                raise self._session.give_up(step)
            while stream.readable() and not step.done:  # an early answer is the step's failure
                yield from self._receive()
            if step.done:
                raise ProgrammingError("This COPY has ended.")
            part = bytes(data[at : at + MESSAGE_BYTES])
            stream.send(Parcel(SessionRequest(copy_data=part).SerializeToString()))

    def fill(self) -> Task[None]:
        """Waits until there is data in `received`, or the step has ended."""
        while not self.received and not self.step.done:
            yield from self._receive()

    def finish_loading(self) -> Task[None]:
        step = self.step
        while step.stream.readable() and not step.done:
            yield from self._receive()
        if not step.done:
            step.if_lost = None
            step.stream.send(Parcel(_DONE))
        while not step.done:
            yield from self._receive()

    def _receive(self) -> Task[None]:
        self._take((yield from self._session.receive(self.step)))

    def _take(self, response: SessionResponse) -> None:
        data = response.copy_data
        if (self.loading and data) or (response.copy_ready and (self.loading or self._exported)):
            raise ProgrammingError("copy() takes one COPY at a time.")
        if response.HasField("chunk"):
            add_chunk(self.results, response.chunk, self._adapters)
        self.loading |= response.copy_ready
        if data:
            self._exported = True
            self.received.append(data)
