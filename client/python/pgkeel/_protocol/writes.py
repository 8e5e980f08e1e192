"""Keyed writes, which run outside the session and are safe to send again."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any

from pgkeel._options import Options
from pgkeel._protocol.calls import GRACE, call_options, set_duration, unary_call
from pgkeel._protocol.statements import Params, Query, bind
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel.errors import Outcome, ProgrammingError
from pgkeel.v1 import call_pb2
from pgkeel.v1.failure_pb2 import Failure
from pgkeel.v1.query_pb2 import BatchRequest, BatchResponse, GetWriteRequest, GetWriteResponse

_AS_LONG_AS_ALLOWED = 24 * 3600.0  # the server cuts it to its maximum


class WriteState(Enum):
    COMMITTED = call_pb2.WRITE_STATE_COMMITTED
    BUFFERED = call_pb2.WRITE_STATE_BUFFERED
    DEAD_LETTER = call_pb2.WRITE_STATE_DEAD_LETTER
    NOT_FOUND = call_pb2.WRITE_STATE_NOT_FOUND


@dataclass(frozen=True)
class Write:
    """The answer to a keyed write. A buffered one has not run, and so has no rows or count."""

    state: WriteState
    duplicate: bool
    """The key had committed before, and this is that call's answer."""
    rowcount: int
    """The sum over its statements, or -1."""
    rows: list[Any]
    """What its statements returned, in order."""


@dataclass(frozen=True)
class WriteStatus:
    state: WriteState
    failure: Failure | None
    """Why a dead letter was rejected."""


def keyed_request(
    options: Options,
    statements: Iterable[tuple[Query, Params | None]],
    adapters: Adapters,
    key: str,
    buffer: bool,
) -> BatchRequest:
    request = BatchRequest(options=call_options(options))
    request.write.idempotency_key = _checked(key)
    request.write.buffer_if_unavailable = buffer
    for query, params in statements:
        bind(request.statements.add(), query, params, adapters)
    return request


def send_write(
    options: Options, request: BatchRequest, timeout: float | None
) -> Task[BatchResponse]:
    # With no limit the server guesses a short one, which suits only a write that it may buffer.
    default = None if request.write.buffer_if_unavailable else _AS_LONG_AS_ALLOWED
    set_duration(request.options.timeout, timeout or default)
    wait = None if timeout is None else timeout + GRACE
    answer = yield from unary_call(options, "Batch", request, timeout=wait, if_lost=Outcome.UNKNOWN)
    return BatchResponse.FromString(answer)


def get_write(options: Options, key: str) -> Task[WriteStatus]:
    request = GetWriteRequest(idempotency_key=_checked(key))
    answer = yield from unary_call(options, "GetWrite", request, timeout=None)
    response = GetWriteResponse.FromString(answer)
    failure = response.failure if response.HasField("failure") else None
    return WriteStatus(WriteState(response.state), failure)


def _checked(key: str) -> str:
    if not isinstance(key, str) or not key:
        raise ProgrammingError("A write's key must be a str, and not empty.")
    return key
