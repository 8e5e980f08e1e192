"""The status that a gRPC call really ended with."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar, cast

import grpc
import grpc.aio

T = TypeVar("T")

_STAND_IN = (grpc.StatusCode.INTERNAL, "Internal error from Core")
_PATIENCE = 5.0


class End(NamedTuple):
    code: grpc.StatusCode
    message: str
    details: bytes = b""
    """A google.rpc.Status, if one came."""


class StatusWatch:
    """Keeps the server's status from being lost to a write that failed.

    When a write meets the end of its call, grpc.aio sets a status of its own, which may come just
    before the server's or replace it (grpc/grpc#36066). Only the server's says whether a step ran.
    Done callbacks are called for each of the two, so that is where the real one is caught.
    """

    def __init__(self, call: grpc.aio.Call) -> None:
        self._end = End(*_STAND_IN)
        self._known = asyncio.Event()
        call.add_done_callback(self._note)

    async def end(self) -> End:
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                await self._known.wait()
        return self._end

    def _note(self, call: grpc.aio.Call) -> None:
        code, message = _at_once(call.code()), _at_once(call.details())
        if not self._known.is_set() and (code, message) != _STAND_IN:
            details = _at_once(call.trailing_metadata()).get("grpc-status-details-bin")
            self._end = End(code, message, details if isinstance(details, bytes) else b"")
            self._known.set()


def _at_once(coroutine: Coroutine[Any, Any, T]) -> T:
    """The result of a coroutine that has nothing to wait for."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return cast(T, stop.value)
    raise RuntimeError("A finished call has no status.")
