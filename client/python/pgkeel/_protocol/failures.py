"""Turns the end of a stream into a Failure, and a Failure into an exception."""

import grpc
from google.protobuf.message import DecodeError
from google.rpc import status_pb2  # type: ignore[import-untyped]

from pgkeel import errors
from pgkeel._exceptions import class_for
from pgkeel._options import Options
from pgkeel._transport.status import End
from pgkeel.errors import Outcome
from pgkeel.v1 import failure_pb2
from pgkeel.v1.failure_pb2 import Failure

_CHECK_THE_PATH = "Check pgkeel-server and the network path to it."

_CLASSES: dict[int, type[errors.Error]] = {
    failure_pb2.FAILURE_CODE_TIMEOUT: errors.QueryCanceled,
    failure_pb2.FAILURE_CODE_CANCELLED: errors.QueryCanceled,
    failure_pb2.FAILURE_CODE_INVALID_REQUEST: errors.ProgrammingError,
    failure_pb2.FAILURE_CODE_PERMISSION_DENIED: errors.InsufficientPrivilege,
    failure_pb2.FAILURE_CODE_INTERNAL: errors.InternalError,
}

# What gRPC says of a connection that no amount of waiting will mend, and what to do about it.
_TLS_FAULTS = {
    ("peer name", "hostname verification"): (
        "its certificate is for another name",
        "Use a host that the certificate names, or set server_name.",
    ),
    ("wrong_version_number", "wrong version number"): (
        "it does not use TLS",
        "Turn TLS off here, or on in the server.",
    ),
    ("certificate_verify_failed", "certificate verify failed"): (
        "its certificate has expired, or is not signed by a trusted authority",
        "Set ca_file to the authority that signed it, and check its dates.",
    ),
    ("security connector", "create security handshaker"): (
        "the TLS files cannot be used",
        "Check ca_file, and that key_file is the unencrypted key of cert_file.",
    ),
}


def exception_for(failure: Failure, sql: str = "") -> errors.Error:
    """`sql` is the text that PostgreSQL's position, if it gave one, is in."""
    postgres = failure.postgres
    if failure.code == failure_pb2.FAILURE_CODE_CONNECTION_FAILED:
        cls = class_for(postgres.sqlstate)
        cls = cls if issubclass(cls, errors.OperationalError) else errors.OperationalError
    elif postgres.sqlstate:
        cls = class_for(postgres.sqlstate)
    else:
        cls = _CLASSES.get(failure.code, errors.OperationalError)

    if failure.code == failure_pb2.FAILURE_CODE_QUERY_ERROR and postgres.message:
        # pgkeel's message is PostgreSQL's, unless it has more to say, as of a failed COMMIT.
        says_no_more = failure.message.endswith(f"(SQLSTATE {postgres.sqlstate}).") and (
            failure.message.startswith(postgres.message[:20])
        )
        lines = [postgres.message if says_no_more else failure.message]
    else:
        suggestion = failure.suggestion.replace("the Listen RPC", "the connection's listen()")
        lines = [f"{failure.message} {suggestion}".strip()]
    if 0 < postgres.position <= len(sql) + 1 and sql:
        lines += _point_at(sql, postgres.position - 1)
    extras = {"DETAIL": postgres.detail, "HINT": postgres.hint, "CONTEXT": postgres.context}
    lines += [f"{label}:  {text}" for label, text in extras.items() if text]
    if failure.outcome == failure_pb2.OUTCOME_UNKNOWN:
        lines.append("The outcome is unknown: all, part or none of it may have been committed.")
    return cls("\n".join(lines), failure=failure)


def sent_failure(end: End) -> Failure | None:
    """The server's own explanation. A status from gRPC or a proxy has none."""
    try:
        for detail in status_pb2.Status.FromString(end.details).details:
            if detail.Unpack(failure := Failure()):
                return failure
    except DecodeError:
        pass
    return None


def broken_off(options: Options, end: End, outcome: Outcome) -> Failure:
    """Explains a stream that ended without a Failure, after its request may have left."""
    return _local(
        failure_pb2.FAILURE_CODE_CONNECTION_FAILED,
        outcome,
        f"The call to pgkeel at {options.address} broke off: {end.message or 'it ended early'} "
        f"(gRPC status {end.code.name}).",
        _CHECK_THE_PATH,
    )


def unreachable(options: Options, end: End) -> Failure:
    """Explains a stream that ended without a Failure, before anything could have run."""
    code = failure_pb2.FAILURE_CODE_CONNECTION_FAILED
    cause = end.message.rpartition("last error: ")[2].rstrip(".") or "the connection failed"
    said = cause.lower()
    advice = "Check that pgkeel-server is running, and that this is its gRPC address."
    if end.code in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED):
        code, advice = failure_pb2.FAILURE_CODE_UNAUTHENTICATED, "Check the credentials."
    elif end.code == grpc.StatusCode.UNIMPLEMENTED:
        code = failure_pb2.FAILURE_CODE_INTERNAL
    elif "refused" not in said and options.tls:
        advice += " Check that it uses TLS, and trusts the client certificate if there is one."
    elif "refused" not in said:
        advice += " If it uses TLS, set tls=true."
    for signs, explanation in _TLS_FAULTS.items():
        if any(sign in said for sign in signs):
            code, (cause, advice) = failure_pb2.FAILURE_CODE_UNAUTHENTICATED, explanation
    message = f"Cannot reach pgkeel at {options.address}: {cause}."
    return _local(code, Outcome.NOT_EXECUTED, message, advice)


def unanswered(options: Options, outcome: Outcome) -> Failure:
    message = f"pgkeel at {options.address} did not answer in time."
    return _local(failure_pb2.FAILURE_CODE_CONNECTION_FAILED, outcome, message, _CHECK_THE_PATH)


def _point_at(sql: str, at: int) -> list[str]:
    """The line of the SQL, or the part of it that is near, with a caret under the place."""
    before, after = sql[:at].rpartition("\n")[2], sql[at:].partition("\n")[0]
    before = before if len(before) <= 60 else "..." + before[-50:]
    after = after if len(after) <= 40 else after[:30] + "..."
    number = sql.count("\n", 0, at) + 1
    start = f"LINE {number}: {before}"
    return [(start + after).replace("\t", " "), " " * len(start) + "^"]


def _local(
    code: failure_pb2.FailureCode.ValueType, outcome: Outcome, message: str, suggestion: str
) -> Failure:
    passing = code == failure_pb2.FAILURE_CODE_CONNECTION_FAILED
    return Failure(
        code=code,
        outcome=outcome.value,
        message=message,
        suggestion=suggestion,
        retryable=passing and outcome is not Outcome.UNKNOWN,
    )
