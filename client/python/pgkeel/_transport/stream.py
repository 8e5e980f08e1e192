"""One gRPC call, as a mailbox between its user and the network thread."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import grpc
import grpc.aio

from pgkeel._options import Options
from pgkeel._transport.credentials import read_certificates, read_headers
from pgkeel._transport.network import network

# Messages that may wait in each direction. Rows and COPY data come about 128 KiB to a message.
_WINDOW = 8


class End(NamedTuple):
    """How a call ended."""

    code: grpc.StatusCode
    message: str
    details: bytes = b""
    """A google.rpc.Status, if one came."""


class Stream:
    """No method blocks. `on_change` is called, on the network thread, when there is news.

    Each counter has one writer, and deques are thread-safe, so there is no lock that a finalizer
    or a signal could find taken.
    """

    def __init__(self, options: Options, method: str) -> None:
        self.network = network()
        self.on_change: Callable[[], object] | None = None
        self.end: End | None = None
        """Set after the last message has arrived."""
        self.queued = 0
        """The number of messages given to `send`."""
        self.written = 0
        """How many of those may have left. It is final once `end` is set."""
        self.received = 0
        self._options = options
        self._path = f"/pgkeel.v1.DatabaseService/{method}"
        self._certificates = read_certificates(options)
        self._headers = read_headers(options)
        self._inbox: deque[bytes] = deque()
        self._bounded = True
        self._outbox: asyncio.Queue[tuple[bytes | None, bool]] = asyncio.Queue()
        self._room = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self.network.call(self._start)

    def readable(self) -> bool:
        return self.end is not None or bool(self._inbox)

    def writable(self) -> bool:
        return self.queued - self.written < _WINDOW

    def take(self) -> bytes | None:
        """The next message of a readable stream, or None at its end."""
        if not self._inbox:
            return None
        message = self._inbox.popleft()
        if len(self._inbox) == _WINDOW // 2:
            self.network.call(self._room.set)
        return message

    def send(self, message: bytes) -> None:
        self.queued += 1
        self.network.call(lambda: self._outbox.put_nowait((message, True)))

    def interject(self, message: bytes, wanted: Callable[[], bool]) -> None:
        """Sends, from any thread, a message that is not counted, if it is then still wanted."""
        self.network.call(lambda: self._outbox.put_nowait((message, False)) if wanted() else None)

    def finish_sending(self) -> None:
        self.network.call(lambda: self._outbox.put_nowait((None, False)))

    def limit_reading(self, bounded: bool) -> None:
        """Without the bound, messages are read although nobody takes them."""
        self._bounded = bounded
        self.network.call(self._room.set)

    def abort(self) -> None:
        self.network.call(lambda: self._task and self._task.cancel())

    def _start(self) -> None:
        self._task = self.network.spawn(self._run())
        self._task.add_done_callback(self._conclude)

    def _conclude(self, task: asyncio.Task[None]) -> None:
        if task.cancelled():
            self.end = self.end or End(grpc.StatusCode.CANCELLED, "it was closed on this side")
        elif (error := task.exception()) is not None:
            self.end = self.end or End(grpc.StatusCode.INTERNAL, repr(error))
        self._announce()

    def _announce(self) -> None:
        if (on_change := self.on_change) is not None:
            on_change()

    async def _run(self) -> None:
        async with self.network.channels.borrow(self._options, self._certificates) as shared:
            call: grpc.aio.StreamStreamCall[bytes, bytes]
            call = shared.channel.stream_stream(self._path)(metadata=self._headers)
            writer = self.network.spawn(self._write(call))
            try:
                end = await self._read(call)
            except asyncio.CancelledError:
                # A channel that never connected may be stuck on a dead path.
                shared.retired |= shared.channel.get_state() != grpc.ChannelConnectivity.READY
                raise
            finally:
                writer.cancel()
                call.cancel()
            # The next stream connects afresh: gRPC would back off, or return to a draining server.
            shared.retired |= end.code == grpc.StatusCode.UNAVAILABLE and self.received == 0
            self.end = end

    async def _read(self, call: "grpc.aio.StreamStreamCall[bytes, bytes]") -> End:
        with suppress(grpc.aio.AioRpcError):
            while isinstance(message := await call.read(), bytes):
                self.received += 1
                self._inbox.append(message)
                self._announce()
                while self._bounded and len(self._inbox) >= _WINDOW:
                    self._room.clear()
                    await self._room.wait()
        details = (await call.trailing_metadata()).get("grpc-status-details-bin")
        return End(
            await call.code(), await call.details(), details if isinstance(details, bytes) else b""
        )

    async def _write(self, call: "grpc.aio.StreamStreamCall[bytes, bytes]") -> None:
        # The reader reports what went wrong.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await call.wait_for_connection()
            while True:
                message, counted = await self._outbox.get()
                if message is None or call.done():
                    break
                self.written += counted
                if self.queued - self.written == _WINDOW // 2:
                    self._announce()
                await call.write(message)
            await call.done_writing()
