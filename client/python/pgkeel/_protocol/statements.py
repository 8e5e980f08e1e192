"""Makes requests from SQL with %s or %(name)s placeholders, and its parameters."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from google.protobuf.struct_pb2 import NULL_VALUE

from pgkeel._values.adapters import Adapters
from pgkeel._values.oids import OID, UNKNOWN
from pgkeel.errors import DataError, ProgrammingError
from pgkeel.sql import Composable
from pgkeel.v1.session_pb2 import SessionRequest
from pgkeel.v1.statement_pb2 import Statement

Query = str | bytes | Composable
Params = Sequence[Any] | Mapping[str, Any]

_PLACEHOLDER = re.compile(r"%(?:\(([^)]+)\))?(.?)", re.DOTALL)
_ONE_STATEMENT = re.compile(r"\s*[A-Za-z(][^;]*+[;\s]*+")

# Far below the server's default limits, yet enough that a batch's round trip hardly counts.
_BATCH_STATEMENTS = 1000
_BATCH_BYTES = 1 << 20
_LONGEST_CACHED_SQL = 4096


class _Template(NamedTuple):
    sql: str
    """With $1, $2 and so on."""
    keys: tuple[int | str, ...]
    """Where each of those is among the parameters."""


def step_for(query: Query, params: Params | None, adapters: Adapters) -> SessionRequest:
    """Without parameters, the SQL may be any number of statements."""
    request = SessionRequest()
    statement = request.statement
    bind(statement, query, params, adapters)
    if not statement.params and not _ONE_STATEMENT.fullmatch(statement.sql):
        return SessionRequest(script=statement.sql)
    return request


def batches_for(
    query: Query, params_seq: Iterable[Params], adapters: Adapters
) -> Iterator[SessionRequest]:
    request, size = SessionRequest(), 0
    for params in params_seq:
        statements = request.statements.statements
        statement = statements.add()
        bind(statement, query, params, adapters)
        size += statement.ByteSize()
        if len(statements) > _BATCH_STATEMENTS or (size > _BATCH_BYTES and len(statements) > 1):
            following = SessionRequest(statements=SessionRequest.Statements(statements=[statement]))
            size = statement.ByteSize()
            del statements[-1]
            yield request
            request = following
    if request.HasField("statements"):
        yield request


def bind(statement: Statement, query: Query, params: Params | None, adapters: Adapters) -> None:
    """Fills in the statement. With no `params`, a % in the SQL is just a character."""
    sql = _text_of(query, adapters, "%" if params is None else "%%")
    values: Sequence[Any] = ()
    if params is not None:
        template = (_cached_template if len(sql) <= _LONGEST_CACHED_SQL else _template)(sql)
        sql, values = template.sql, _in_order(template.keys, params)
    try:
        statement.sql = sql
    except UnicodeError:
        raise ProgrammingError("The SQL has a lone surrogate, which UTF-8 cannot hold.") from None
    add, oids = statement.params.add, []
    for number, value in enumerate(values, 1):
        if value is None:
            oid = UNKNOWN
            add(null_value=NULL_VALUE)
        elif type(value) in (bytes, bytearray, memoryview):  # as they are, at half the size
            oid = OID["bytea"]
            add(bytes_value=bytes(value))
        else:
            oid, text = adapters.dump(value)
            if "\0" in text:
                raise DataError(
                    f"Parameter {number} has a NUL, which PostgreSQL's text cannot hold."
                )
            try:
                add().text_value = text
            except UnicodeError:
                raise DataError(f"Parameter {number} has a lone surrogate.") from None
        oids.append(oid)
    statement.param_types.extend(oids)


def _text_of(query: Query, adapters: Adapters, percent: str) -> str:
    if isinstance(query, str):
        return query
    if isinstance(query, Composable):
        return query._render(adapters, percent)
    if not isinstance(query, bytes):
        raise TypeError(
            f"The SQL must be str, bytes or from pgkeel.sql, not {type(query).__name__}."
        )
    try:
        return query.decode()
    except UnicodeDecodeError as error:
        raise ProgrammingError(f"The SQL is not UTF-8, at byte {error.start}.") from None


def _template(sql: str) -> _Template:
    numbers: dict[int | str, int] = {}

    def replace(match: re.Match[str]) -> str:
        name, letter = match.groups()
        if match[0] == "%%":
            return "%"
        if letter not in ("s", "t", "b"):  # psycopg's letters for text and binary mean %s here
            raise ProgrammingError(
                f"{match[0]!r} at character {match.start() + 1} is no placeholder. Use %s or "
                "%(name)s, and write a percent sign as %%."
            )
        return f"${numbers.setdefault(name or len(numbers), len(numbers) + 1)}"

    numbered = _PLACEHOLDER.sub(replace, sql)
    if len({type(key) for key in numbers}) > 1:
        raise ProgrammingError("The SQL mixes %s and %(name)s placeholders.")
    return _Template(numbered, tuple(numbers))


_cached_template = lru_cache(maxsize=512)(_template)


def _in_order(keys: tuple[int | str, ...], params: Params) -> Sequence[Any]:
    named = bool(keys) and isinstance(keys[0], str)
    if isinstance(params, tuple | list) or (
        isinstance(params, Sequence) and not isinstance(params, str | bytes | bytearray)
    ):
        if named:
            raise TypeError("%(name)s placeholders need a mapping of parameters, not a sequence.")
        if len(params) != len(keys):
            raise ProgrammingError(
                f"The SQL has {len(keys)} placeholders, but {len(params)} parameters were given."
            )
        return params
    if not isinstance(params, Mapping):
        raise TypeError(
            f"The parameters must be a sequence or a mapping, not {type(params).__name__}; write "
            "a single one as [value]."
        )
    if keys and not named:
        raise TypeError("%s placeholders need a sequence of parameters, not a mapping.")
    try:
        return [params[str(key)] for key in keys]
    except KeyError:
        missing = ", ".join(str(key) for key in keys if key not in params)
        raise ProgrammingError(f"These parameters are missing: {missing}.") from None
