"""One gRPC call, as a mailbox between its user and the network thread."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import grpc
import grpc.aio

from pgkeel._options import Options
from pgkeel._transport.credentials import read_certificates, read_headers
from pgkeel._transport.network import network
from pgkeel._transport.status import End, StatusWatch

# Messages that may wait in each direction. Rows and COPY data come about 128 KiB to a message.
_WINDOW = 8


@dataclass
class Parcel:
    message: bytes | None
    """None closes the sending side."""
    wanted: Callable[[], bool] | None = None
    """Asked when its turn comes."""
    left: bool = False
    """It may have reached the server. This is final once the stream has ended."""


class Stream:
    """No method blocks. `on_change` is called, on the network thread, when there is news.

    Deques are thread-safe, so there is no lock that a finalizer or a signal could find taken.
    """

    def __init__(self, options: Options, method: str) -> None:
        self.network = network()
        self.on_change: Callable[[], object] | None = None
        self.end: End | None = None
        """Set after the last message has arrived."""
        self._answered = False
        self.expendable = False
        """Ending it now would lose nothing."""
        self._options = options
        self._path = f"/pgkeel.v1.DatabaseService/{method}"
        self._certificates = read_certificates(options)
        self._headers = read_headers(options)
        self._inbox: deque[bytes] = deque()
        self._bounded = True
        self._distrusted = False
        self._outbox: deque[Parcel] = deque()
        self._posted = asyncio.Event()
        self._room = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self.network.call(self._start)

    def readable(self) -> bool:
        return self.end is not None or bool(self._inbox)

    def writable(self) -> bool:
        return len(self._outbox) < _WINDOW

    def take(self) -> bytes | None:
        """The next message of a readable stream, or None at its end."""
        if not self._inbox:
            return None
        message = self._inbox.popleft()
        if len(self._inbox) == _WINDOW // 2:
            self.network.call(self._room.set)
        return message

    def send(self, parcel: Parcel) -> None:
        self._outbox.append(parcel)
        self.network.call(self._posted.set)

    def finish_sending(self) -> None:
        self.send(Parcel(None))

    def limit_reading(self, bounded: bool) -> None:
        """Without the bound, messages are read although nobody takes them."""
        self._bounded = bounded
        self.network.call(self._room.set)

    def abort(self, distrust: bool = False) -> None:
        """With `distrust`, later streams get another gRPC connection."""
        self._distrusted |= distrust
        self.expendable = True
        self.network.call(lambda: self._task and self._task.cancel())

    def _start(self) -> None:
        self._task = self.network.spawn(self._run(), lambda: self.expendable)
        self._task.add_done_callback(self._conclude)

    def _conclude(self, task: asyncio.Task[None]) -> None:
        if task.cancelled():
            self.end = self.end or End(grpc.StatusCode.CANCELLED, "it was closed on this side")
        elif (error := task.exception()) is not None:
            self.end = self.end or End(grpc.StatusCode.INTERNAL, repr(error))
        self._task = None  # whose exception would keep the call, and so gRPC, alive
        self._announce()

    def _announce(self) -> None:
        if (on_change := self.on_change) is not None:
            on_change()

    async def _run(self) -> None:
        async with self.network.channels.borrow(self._options, self._certificates) as shared:
            call: grpc.aio.StreamStreamCall[bytes, bytes]
            call = shared.channel.stream_stream(self._path)(metadata=self._headers)
            writer = self.network.spawn(self._write(call), lambda: self.expendable)
            try:
                end = await self._read(call)
            except asyncio.CancelledError:
                shared.retired |= self._distrusted
                raise
            finally:
                writer.cancel()
                call.cancel()
            # The next stream connects afresh: gRPC would back off, or return to a draining server.
            if end.code == grpc.StatusCode.UNAVAILABLE and not self._answered:
                shared.retired |= not end.details or end.message.startswith("[shutting_down]")
            self.end = end

    async def _read(self, call: "grpc.aio.StreamStreamCall[bytes, bytes]") -> End:
        status = StatusWatch(call)
        with suppress(grpc.aio.AioRpcError):
            async for message in call:  # read() would drop what is unread when a write fails
                self._answered = True
                self._inbox.append(message)
                self._announce()
                while self._bounded and len(self._inbox) >= _WINDOW:
                    self._room.clear()
                    await self._room.wait()
        return await status.end()

    async def _write(self, call: "grpc.aio.StreamStreamCall[bytes, bytes]") -> None:
        # The reader reports what went wrong.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await call.wait_for_connection()
            while True:
                while not self._outbox:
                    self._posted.clear()
                    await self._posted.wait()
                parcel = self._outbox.popleft()
                if len(self._outbox) == _WINDOW // 2:
                    self._announce()
                if parcel.message is None or call.done():
                    break
                if parcel.wanted is None or parcel.wanted():
                    parcel.left = True
                    await call.write(parcel.message)
            await call.done_writing()
