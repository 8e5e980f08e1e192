"""What `with cursor.copy(...)` gives, blocking and for asyncio."""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import Any

from pgkeel._protocol.copying import MESSAGE_BYTES, CopyStep
from pgkeel._transport.waiting import Task
from pgkeel._values.adapters import Adapters
from pgkeel._values.containers import Loader
from pgkeel._values.copy_text import format_row, parse_row
from pgkeel._values.unpacking import load_cell
from pgkeel.errors import DataError, ProgrammingError

Data = str | bytes | bytearray | memoryview


class BaseCopy:
    def __init__(self, copy: CopyStep, adapters: Adapters) -> None:
        self._copy = copy
        self._adapters = adapters
        self._loaders: list[Loader] | None = None
        # Data that is not yet sent, or the start of a line whose end has not yet come.
        self._buffer = bytearray()
        self._lines: deque[bytearray] = deque()

    def set_types(self, types: Sequence[int | str]) -> None:
        """Names the columns' types, so that rows are read as Python values and not as text."""
        self._loaders = [self._adapters.type_loader(type) for type in types]

    def _add(self, data: Data) -> bool:
        """Returns whether it is time to send."""
        if not self._copy.loading:
            raise ProgrammingError("Cannot write to a COPY TO STDOUT.")
        if self._copy.step.done:
            raise ProgrammingError("This COPY has ended.")
        try:
            self._buffer += data.encode() if isinstance(data, str) else data
        except UnicodeError:
            raise DataError("The data has a lone surrogate, which UTF-8 cannot hold.") from None
        return len(self._buffer) >= MESSAGE_BYTES

    def _add_row(self, row: Sequence[Any]) -> bool:
        if isinstance(row, str | bytes | dict):
            raise TypeError(f"A row must be a sequence of values, not {type(row).__name__}.")
        return self._add(format_row(row, self._adapters))

    def _flush(self) -> Task[None]:
        data, self._buffer = self._buffer, bytearray()
        yield from self._copy.send(data)

    def _check_exporting(self) -> None:
        if self._copy.loading:
            raise ProgrammingError("Cannot read from a COPY FROM STDIN.")

    def _read(self) -> Task[bytes]:
        yield from self._copy.fill()
        return self._copy.received.popleft() if self._copy.received else b""

    def _read_lines(self) -> Task[None]:
        while not self._lines and (data := (yield from self._read())):
            self._buffer += data
            if b"\n" in data:
                *lines, self._buffer = self._buffer.split(b"\n")
                self._lines.extend(lines)

    def _next_row(self) -> tuple[Any, ...] | None:
        if not self._lines:
            return None
        try:
            fields = parse_row(self._lines.popleft().decode())
        except UnicodeDecodeError:
            raise DataError("Rows can be read only from COPY's text format, in UTF-8.") from None
        if self._loaders is None:
            return tuple(fields)
        if len(fields) != len(self._loaders):
            raise ProgrammingError(
                f"set_types() named {len(self._loaders)} types, but a row has {len(fields)} fields."
            )
        return tuple(
            None if field is None else load_cell(field, load, "a row of the COPY")
            for field, load in zip(fields, self._loaders, strict=True)
        )

    def _finish(self) -> Task[None]:
        """Ends a load. The unread rest of an export is dropped, so that the statement succeeds."""
        if self._copy.loading:
            yield from self._flush()
            yield from self._copy.finish_loading()
        else:
            while (yield from self._read()):
                pass


class Copy(BaseCopy):
    """Iteration gives an export's bytes, cut anywhere."""

    def __init__(self, copy: CopyStep, adapters: Adapters, run: Callable[[Task[Any]], Any]) -> None:
        super().__init__(copy, adapters)
        self._run = run

    def write(self, data: Data) -> None:
        """Adds data in the format that the SQL names. It may be cut anywhere."""
        if self._add(data):
            self._run(self._flush())

    def write_row(self, row: Sequence[Any]) -> None:
        """Adds a row of Python values to a COPY in the default text format."""
        if self._add_row(row):
            self._run(self._flush())

    def read(self) -> bytes:
        """The next bytes, or none at the end."""
        self._check_exporting()
        data: bytes = self._run(self._read())
        return data

    def read_row(self) -> tuple[Any, ...] | None:
        """The next row of a COPY in the default text format, or None at the end."""
        if not self._lines:
            self._check_exporting()
            self._run(self._read_lines())
        return self._next_row()

    def rows(self) -> Iterator[tuple[Any, ...]]:
        return iter(self.read_row, None)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")


class AsyncCopy(BaseCopy):
    """A Copy for asyncio."""

    def __init__(
        self, copy: CopyStep, adapters: Adapters, run: Callable[[Task[Any]], Awaitable[Any]]
    ) -> None:
        super().__init__(copy, adapters)
        self._run = run

    async def write(self, data: Data) -> None:
        if self._add(data):
            await self._run(self._flush())

    async def write_row(self, row: Sequence[Any]) -> None:
        if self._add_row(row):
            await self._run(self._flush())

    async def read(self) -> bytes:
        self._check_exporting()
        data: bytes = await self._run(self._read())
        return data

    async def read_row(self) -> tuple[Any, ...] | None:
        if not self._lines:
            self._check_exporting()
            await self._run(self._read_lines())
        return self._next_row()

    async def rows(self) -> AsyncIterator[tuple[Any, ...]]:
        while (row := await self.read_row()) is not None:
            yield row

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while data := await self.read():
            yield data
