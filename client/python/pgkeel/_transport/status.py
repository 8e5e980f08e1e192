"""The status that a gRPC call really ended with."""

import asyncio
import time
from collections.abc import Coroutine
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
    aborted: bool = False
    """This side gave the call up, so there is no point in trying it again."""


class StatusWatch:
    """Keeps the server's status from being lost to a write that failed.

    When a write meets the end of its call, grpc.aio sets a stand-in status (grpc/grpc#36066),
    though only the server's says whether a step ran. Whichever comes second replaces the other. So
    the first is read as soon as it is set, and if that is the stand-in, the second is waited for.
    """

    def __init__(self, call: grpc.aio.Call) -> None:
        self._call = call
        self._first: End | None = None
        call.add_done_callback(self._keep_first)

    async def end(self) -> End:
        """Only for a call that is done."""
        end = self._first or _status(self._call)
        deadline = time.monotonic() + _PATIENCE
        while (end.code, end.message) == _STAND_IN and time.monotonic() < deadline:
            await asyncio.sleep(0.001)  # nothing announces the second status
            end = _status(self._call)
        return end

    def _keep_first(self, call: grpc.aio.Call) -> None:
        self._first = self._first or _status(call)


def _status(call: grpc.aio.Call) -> End:
    details = _at_once(call.trailing_metadata()).get("grpc-status-details-bin")
    code, message = _at_once(call.code()), _at_once(call.details())
    return End(code, message, details if isinstance(details, bytes) else b"")


def _at_once(coroutine: Coroutine[Any, Any, T]) -> T:
    """The result of a coroutine that has nothing to wait for."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return cast(T, stop.value)
    raise RuntimeError("A finished call has no status.")
