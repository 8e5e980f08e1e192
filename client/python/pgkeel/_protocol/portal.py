"""The statements behind a server-side cursor, which PostgreSQL calls a portal."""

from pgkeel._protocol.results import Result, run_step
from pgkeel._protocol.session import Session
from pgkeel._protocol.statements import Params, Query, bind
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel.errors import ProgrammingError
from pgkeel.sql import Identifier
from pgkeel.v1 import session_pb2
from pgkeel.v1.session_pb2 import SessionRequest


class Portal:
    def __init__(
        self, session: Session, adapters: Adapters, name: str, scrollable: bool | None, hold: bool
    ) -> None:
        if not isinstance(name, str):
            raise ProgrammingError(f"A cursor's name must be a str, not {type(name).__name__}.")
        self.timeout: float | None = None
        self._session = session
        self._adapters = adapters
        self._name = name
        self._quoted = Identifier(name).as_string()
        self._hold = hold
        scroll = {None: "", True: "SCROLL ", False: "NO SCROLL "}[scrollable]
        self._declare = f"DECLARE {self._quoted} {scroll}CURSOR {'WITH HOLD ' * hold}FOR "
        self._used = False

    def declaration(self, query: Query, params: Params | None) -> SessionRequest:
        request = SessionRequest()
        bind(request.statement, query, params, self._adapters)
        request.statement.sql = self._declare + request.statement.sql
        return request

    def declare(self, request: SessionRequest) -> Task[Result]:
        """Returns a result with the columns and no rows."""
        yield from self.close()
        yield from run_step(self._session, request, self.timeout, self._adapters)
        return (yield from self.fetch(0))

    def fetch(self, count: int | None) -> Task[Result]:
        amount = "ALL" if count is None else count
        result = yield from self._run(f"FETCH FORWARD {amount} FROM {self._quoted}")
        self._used = True
        return result

    def move_to(self, position: int) -> Task[None]:
        yield from self._run(f"MOVE ABSOLUTE {position} FROM {self._quoted}")

    def close(self) -> Task[None]:
        used, self._used = self._used, False
        state = self._session.transaction
        lasts = state == session_pb2.TRANSACTION_STATE_OPEN or (
            self._hold and state == session_pb2.TRANSACTION_STATE_NONE
        )
        if not used or not lasts:
            return
        # It may have gone with a transaction or savepoint, and CLOSE would then fail this one.
        found = yield from self._run(
            "SELECT FROM pg_catalog.pg_cursors WHERE name = %s::pg_catalog.name", [self._name]
        )
        if found.size:
            yield from self._run(f"CLOSE {self._quoted}")

    def _run(self, sql: str, params: Params | None = None) -> Task[Result]:
        request = SessionRequest()
        bind(request.statement, sql, params, self._adapters)
        return (yield from run_step(self._session, request, self.timeout, self._adapters))[0]
