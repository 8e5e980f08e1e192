"""The result of one statement, and the collecting of a step's results."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

from pgkeel._protocol.session import Session
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel._values.oids import NAME
from pgkeel._values.unpacking import unpack_rows
from pgkeel.errors import ProgrammingError
from pgkeel.v1 import statement_pb2
from pgkeel.v1.session_pb2 import SessionRequest, SessionResponse

Rows = list[tuple[Any, ...]]
Chunk = statement_pb2.Result | Rows

_LENGTH_HEADER = 4  # which PostgreSQL adds to the modifiers of types of varying length


class Column(NamedTuple):
    """An entry of a cursor's description. `type_code` is the type's OID."""

    name: str
    type_code: int
    display_size: int | None = None
    internal_size: int | None = None
    precision: int | None = None
    scale: int | None = None
    null_ok: bool | None = None

    @classmethod
    def from_message(cls, column: statement_pb2.Column) -> Self:
        name, oid, modifier = column.name, column.type_oid, column.type_modifier
        match NAME.get(oid) if modifier >= 0 else None:
            case "varchar" | "bpchar":
                return cls(name, oid, display_size=modifier - _LENGTH_HEADER)
            case "bit" | "varbit":
                return cls(name, oid, display_size=modifier)
            case "numeric":
                precision, scale = divmod(modifier - _LENGTH_HEADER, 1 << 16)
                signed_scale = (scale ^ 0x400) - 0x400  # eleven bits
                return cls(name, oid, precision=precision, scale=signed_scale)
            case "time" | "timetz" | "timestamp" | "timestamptz":
                return cls(name, oid, precision=modifier)
            case _:
                return cls(name, oid)


class Result:
    def __init__(self, first: statement_pb2.Result, adapters: Adapters) -> None:
        self.columns = list(first.columns)
        self.chunks: list[Chunk] = []
        self.tag = ""
        """Empty until the result is complete."""
        self.count = -1
        """The number in the tag, if it has one."""
        self.size = 0
        """The number of rows."""
        self._unpacked = 0
        self._loaders = [adapters.column_loader(column) for column in self.columns]
        self.add(first)

    @property
    def has_rows(self) -> bool:
        """It is the kind of result that has rows, even if none came."""
        # SELECT may have no columns. CREATE TABLE AS has the same tag, but then no rows came.
        return bool(self.columns) or self.size > 0

    def add(self, chunk: statement_pb2.Result) -> None:
        if rows := chunk.packed_count + len(chunk.rows):
            self.chunks.append(chunk)
            self.size += rows
        if tag := chunk.command_tag:
            self.tag = tag
            counted = tag[-1].isdigit()
            self.count = chunk.rows_affected if counted else self.size if self.has_rows else -1

    def without_rows(self) -> Self:
        self.columns, self.chunks, self.size = [], [], 0
        return self

    def rows_of(self, chunk: Chunk) -> Rows:
        return chunk if isinstance(chunk, list) else unpack_rows(chunk, self.columns, self._loaders)

    def unpack_ahead(self) -> bool:
        """Unpacks a chunk of a result that is still arriving, if there is one to unpack."""
        if self.tag or self._unpacked == len(self.chunks):
            return False
        with suppress(Exception):  # the fetch will raise it; the statement is not to blame
            self.chunks[self._unpacked] = self.rows_of(self.chunks[self._unpacked])
        self._unpacked += 1
        return True


def add_chunk(results: list[Result], chunk: statement_pb2.Result, adapters: Adapters) -> None:
    if results and not results[-1].tag:
        results[-1].add(chunk)
    else:
        results.append(Result(chunk, adapters))


def run_step(
    session: Session, request: SessionRequest, timeout: float | None, adapters: Adapters
) -> Task[Sequence[Result]]:
    """Runs a step to its end, and returns a result for each of its statements."""
    results: list[Result] = []
    step, response = yield from session.start(request, timeout)
    while True:
        refuse_copy(response)
        if response.HasField("chunk"):
            add_chunk(results, response.chunk, adapters)
        if step.done:
            return results
        # Time that would go on waiting for the server.
        while results and not step.stream.readable() and results[-1].unpack_ahead():
            pass
        response = yield from session.receive(step)


def refuse_copy(response: SessionResponse) -> None:
    if response.copy_ready or response.copy_data:
        raise ProgrammingError("COPY FROM STDIN and COPY TO STDOUT need the cursor's copy().")


def total_count(counts: Iterable[int]) -> int:
    """The sum of the statements' counts, or -1 if none has one."""
    known = [count for count in counts if count >= 0]
    return sum(known) if known else -1
