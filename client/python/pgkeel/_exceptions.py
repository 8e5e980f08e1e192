"""The exceptions of DB-API 2.0, and what they carry. pgkeel.errors is their public home."""

from dataclasses import dataclass
from enum import Enum
from typing import Self

from pgkeel.v1 import failure_pb2, statement_pb2


class Outcome(Enum):
    """What became of a failed call's writes."""

    NOT_EXECUTED = failure_pb2.OUTCOME_NOT_EXECUTED
    ROLLED_BACK = failure_pb2.OUTCOME_ROLLED_BACK
    COMMITTED = failure_pb2.OUTCOME_COMMITTED
    UNKNOWN = failure_pb2.OUTCOME_UNKNOWN


@dataclass(frozen=True)
class Diagnostic:
    """An error or notice as PostgreSQL reported it. A field that it left out is None."""

    severity: str | None = None
    sqlstate: str | None = None
    message_primary: str | None = None
    message_detail: str | None = None
    message_hint: str | None = None
    statement_position: str | None = None
    internal_query: str | None = None
    context: str | None = None
    schema_name: str | None = None
    table_name: str | None = None
    column_name: str | None = None
    datatype_name: str | None = None
    constraint_name: str | None = None

    @property
    def severity_nonlocalized(self) -> str | None:
        return self.severity

    @classmethod
    def from_message(cls, message: statement_pb2.Diagnostic) -> Self:
        return cls(
            severity=message.severity or None,
            sqlstate=message.sqlstate or None,
            message_primary=message.message or None,
            message_detail=message.detail or None,
            message_hint=message.hint or None,
            statement_position=str(message.position) if message.position else None,
            internal_query=message.internal_query or None,
            context=message.context or None,
            schema_name=message.schema or None,
            table_name=message.table or None,
            column_name=message.column or None,
            datatype_name=message.datatype or None,
            constraint_name=message.constraint or None,
        )


class Warning(Exception):
    """Required by DB-API 2.0, and never raised: warnings go to the notice handlers."""


BY_SQLSTATE: dict[str, type["Error"]] = {}


class Error(Exception):
    """The base of the driver's exceptions.

    `failure` explains a call that failed. It is None for a mistake that the driver found itself.
    """

    sqlstate: str | None = None

    def __init_subclass__(cls, sqlstate: str | None = None) -> None:
        if sqlstate is not None:
            cls.sqlstate = sqlstate
            BY_SQLSTATE[sqlstate] = cls

    def __init__(self, *args: object, failure: failure_pb2.Failure | None = None) -> None:
        super().__init__(*args)
        self.failure = failure
        if failure is not None:
            self.sqlstate = failure.postgres.sqlstate or self.sqlstate

    @property
    def diag(self) -> Diagnostic:
        if self.failure is None:
            return Diagnostic()
        return Diagnostic.from_message(self.failure.postgres)

    @property
    def code(self) -> str | None:
        """The failure's code, such as "timeout" or "pool_exhausted"."""
        if self.failure is None:
            return None
        known = failure_pb2.FailureCode.DESCRIPTOR.values_by_number.get(self.failure.code)
        return known.name.removeprefix("FAILURE_CODE_").lower() if known else "unspecified"

    @property
    def outcome(self) -> Outcome | None:
        if self.failure is None:
            return None
        known = (outcome for outcome in Outcome if outcome.value == self.failure.outcome)
        return next(known, Outcome.UNKNOWN)

    @property
    def retryable(self) -> bool:
        return self.failure is not None and self.failure.retryable


class InterfaceError(Error):
    """The driver was misused, as by fetching from a closed cursor."""


class DatabaseError(Error):
    """The base of the errors that concern the database."""


class DataError(DatabaseError):
    """A value is invalid, or cannot be converted."""


class OperationalError(DatabaseError):
    """Something outside the program's control failed: a connection, a limit, a deadlock."""


class IntegrityError(DatabaseError):
    """A constraint was violated."""


class InternalError(DatabaseError):
    """The transaction or cursor is in the wrong state, or the database has a fault."""


class ProgrammingError(DatabaseError):
    """The SQL, its parameters or an option is wrong."""


class NotSupportedError(DatabaseError):
    """The database or the driver lacks the feature."""


# By the first two characters of a SQLSTATE.
_SQLSTATE_CLASSES: dict[type[Error], str] = {
    DataError: "22",
    IntegrityError: "23",
    InternalError: "24 25 2B 2D XX",
    NotSupportedError: "0A",
    OperationalError: "08 27 28 2F 38 39 3B 40 53 54 55 57 58 F0 HV",
    ProgrammingError: "10 20 21 26 34 3D 3F 42 44 P0",
}


def class_for(sqlstate: str) -> type[Error]:
    general = (cls for cls, starts in _SQLSTATE_CLASSES.items() if sqlstate[:2] in starts.split())
    return BY_SQLSTATE.get(sqlstate) or next(general, DatabaseError)
