"""One gRPC call, as a mailbox between its user and the network thread."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import grpc
import grpc.aio

from pgkeel._options import Options
from pgkeel._transport.bell import Bell
from pgkeel._transport.channels import SharedChannel
from pgkeel._transport.credentials import read_certificates, read_headers
from pgkeel._transport.network import network
from pgkeel._transport.status import End, StatusWatch
from pgkeel._transport.tracing import current_traceparent

# Messages that may wait in each direction. Rows and COPY data come about 128 KiB to a message.
_WINDOW = 8
_CLOSED_HERE = "it was closed on this side"

_Call: TypeAlias = (
    "grpc.aio.UnaryStreamCall[bytes, bytes] | grpc.aio.StreamStreamCall[bytes, bytes]"
)


@dataclass
class Parcel:
    message: bytes | None
    """None closes the sending side."""
    wanted: Callable[[], bool] | None = None
    """Asked when its turn comes."""
    left: bool = False
    """It may have reached the server. This is final once the stream has ended."""


class Stream:
    """No method blocks. `bell` rings when there is news.

    Deques are thread-safe, so there is no lock that a finalizer or a signal could find taken.
    """

    def __init__(self, options: Options, method: str, only: Parcel | None = None) -> None:
        """`only` is the request of a method that takes just one."""
        self.network = network()
        self.bell = Bell()
        self.end: End | None = None
        """Set after the last message has arrived, or by abort()."""
        self._answered = False
        self.expendable = False
        """Ending it now would lose nothing."""
        self._options = options
        self._path = f"/pgkeel.v1.DatabaseService/{method}"
        self._certificates = read_certificates(options)
        self._headers = read_headers(options)
        # A session's header would put its later, untraced steps into the trace of its first.
        if only is not None and (traceparent := current_traceparent()):
            self._headers += (("traceparent", traceparent),)
        self._inbox: deque[bytes] = deque()
        self._bounded = True
        self._distrusted = False
        self._outbox: deque[Parcel] = deque()
        self._only = only
        if only is not None:
            self._outbox += (only, Parcel(None))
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

    def abort(self, distrust: bool = False, reason: str = _CLOSED_HERE) -> None:
        """Ends it at once. With `distrust`, later streams get another gRPC connection."""
        self._distrusted |= distrust
        self.expendable = True
        self.end = self.end or End(grpc.StatusCode.CANCELLED, reason, aborted=True)
        self.bell.ring()
        self.network.call(lambda: self._task and self._task.cancel())

    def _start(self) -> None:
        self._task = self.network.spawn(self._run(), lambda: self.expendable)
        self._task.add_done_callback(self._conclude)

    def _conclude(self, task: asyncio.Task[None]) -> None:
        if task.cancelled():
            self.end = self.end or End(grpc.StatusCode.CANCELLED, _CLOSED_HERE)
        elif (error := task.exception()) is not None:
            self.end = self.end or End(grpc.StatusCode.INTERNAL, repr(error))
        self._task = None  # whose exception would keep the call, and so gRPC, alive
        self.bell.ring()

    async def _run(self) -> None:
        async with self.network.channels.borrow(self._options, self._certificates) as shared:
            try:
                end = await self._call(shared)
            except asyncio.CancelledError:
                shared.retired |= self._distrusted
                raise
            # The next stream connects afresh: gRPC would back off, or return to a draining server.
            if end.code == grpc.StatusCode.UNAVAILABLE and not self._answered:
                shared.retired |= not end.details or end.message.startswith("[shutting_down]")
            self.end = self.end or end

    async def _call(self, shared: SharedChannel) -> End:
        # A lone request and its half-close leave together. A server that answered between the two
        # would reset the stream, and HAProxy would then drop the answer. But such a call cannot
        # tell if its request left, so without a connection the other kind is made, to learn why.
        if (only := self._only) is not None and await shared.connect() and self._dispatch(only):
            assert only.message is not None
            method: grpc.aio.UnaryStreamMultiCallable[bytes, bytes]
            method = shared.channel.unary_stream(self._path)
            return await self._read(method(only.message, metadata=self._headers))
        call: grpc.aio.StreamStreamCall[bytes, bytes]
        call = shared.channel.stream_stream(self._path)(metadata=self._headers)
        writer = self.network.spawn(self._write(call), lambda: self.expendable)
        try:
            return await self._read(call)
        finally:
            writer.cancel()

    def _dispatch(self, parcel: Parcel) -> bool:
        """Whether it may be written. In this order, `left` is final whenever abort() returns."""
        parcel.left = True
        return self.end is None

    async def _read(self, call: _Call) -> End:
        status = StatusWatch(call)
        try:
            async for message in call:  # read() would drop what is unread when a write fails
                self._answered = True
                self._inbox.append(message)
                self.bell.ring()
                while self._bounded and len(self._inbox) >= _WINDOW:
                    self._room.clear()
                    await self._room.wait()
        except grpc.aio.AioRpcError:
            pass
        except BaseException:
            call.cancel()
            raise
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
                    self.bell.ring()
                if parcel.message is None or call.done():
                    break
                if (parcel.wanted is None or parcel.wanted()) and self._dispatch(parcel):
                    await call.write(parcel.message)
            await call.done_writing()
