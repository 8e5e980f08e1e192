"""One step of a session, from its request to its Ready."""

import re
import time

from pgkeel._protocol.calls import GRACE
from pgkeel._transport.stream import Parcel, Stream
from pgkeel.errors import Outcome
from pgkeel.v1.session_pb2 import SessionRequest

_CANCEL = SessionRequest(cancel=SessionRequest.Cancel()).SerializeToString()

# Inside a transaction block not even a procedure can commit, so a statement's first word decides.
# A comment may hide that word, and so counts as one.
_MAY_END_TRANSACTION = re.compile(
    r"(?:\A|;)\s*(?:(?:commit|end|prepare|rollback|abort)\b|--|/\*)", re.IGNORECASE
)


def outcome_if_lost(request: SessionRequest, in_transaction: bool) -> Outcome:
    """What became of a step whose stream broke after it was sent."""
    texts = [request.script, request.statement.sql, *(s.sql for s in request.statements.statements)]
    if in_transaction and not any(map(_MAY_END_TRANSACTION.search, texts)):
        return Outcome.ROLLED_BACK
    return Outcome.UNKNOWN


class Step:
    def __init__(self, stream: Stream, request: SessionRequest, timeout: float | None) -> None:
        self.stream = stream
        self.request = request
        self.parcel = Parcel(request.SerializeToString())
        self.if_lost: Outcome | None = None
        """Overrides what the request's text suggests."""
        self.answered = False
        self.done = False
        self.cancelled = False
        self.abandoned = False
        self._deadline = None if timeout is None else time.monotonic() + timeout

    @property
    def active(self) -> bool:
        """It is running, and its answer is wanted."""
        return not self.done and not self.abandoned

    def sql(self, index: int) -> str:
        """The text that was sent for the statement."""
        several = self.request.statements.statements
        if index < len(several):
            return several[index].sql
        return self.request.script or self.request.statement.sql

    def overdue_at(self) -> float | None:
        """When a wait that starts now has shown that the server is not answering."""
        now = time.monotonic()
        if self.abandoned:
            return now + 2 * GRACE
        return None if self._deadline is None else max(self._deadline, now) + GRACE

    def cancel(self) -> None:
        """Safe from any thread. A late cancel is dropped, and never reaches the next step."""
        self.cancelled = True
        self.stream.send(Parcel(_CANCEL, wanted=lambda: not self.done))

    def abandon(self) -> None:
        """Stops a step whose answer nobody wants. The session's next use reads what is left."""
        if self.active:
            self.abandoned = True
            self.cancel()
            self.stream.limit_reading(False)
            self.stream.bell.ring()
