"""Usage: libpq_client.py LIBRARY CONNINFO [PQcancel | PQcancelBlocking]

Logs in with that libpq, runs a statement, and prints what happened as JSON. It is a program of its
own because each libpq brings its own OpenSSL.
"""

import json
import sys
from ctypes import CDLL, c_char_p, c_int, c_void_p, create_string_buffer
from select import select
from typing import Any

LIBPQ = CDLL(sys.argv[1])


def pointer(function: str, *arguments: object) -> c_void_p:
    return c_void_p(_call(function, c_void_p, arguments))


def number(function: str, *arguments: object) -> int:
    return int(_call(function, c_int, arguments))


def text(function: str, *arguments: object) -> str:
    return bytes(_call(function, c_char_p, arguments) or b"").decode()


def _call(name: str, returns: type[Any], arguments: tuple[object, ...]) -> Any:  # noqa: ANN401
    function = getattr(LIBPQ, name)
    function.restype = returns
    return function(*arguments)


def cancel_a_statement(connection: c_void_p, how: str) -> str:
    """The SQLSTATE with which it ends."""
    # The notice is sent at once, and shows that the statement is running.
    number("PQsendQuery", connection, b"DO $$ BEGIN RAISE NOTICE ''; PERFORM pg_sleep(60); END $$")
    select([number("PQsocket", connection)], [], [], 60)
    if how == "PQcancel":
        error = create_string_buffer(256)
        assert number(how, pointer("PQgetCancel", connection), error, len(error)), error.value
    else:
        request = pointer("PQcancelCreate", connection)
        assert number(how, request), text("PQcancelErrorMessage", request)
    state = text("PQresultErrorField", pointer("PQgetResult", connection), ord("C"))
    pointer("PQgetResult", connection)
    return state


def log_in(conninfo: str, cancel: str = "") -> dict[str, object]:
    connection = pointer("PQconnectdb", conninfo.encode())
    if number("PQstatus", connection) != 0:
        return {"error": text("PQerrorMessage", connection)}
    seen: dict[str, object] = {
        "password": bool(number("PQconnectionUsedPassword", connection)),
        "tls": bool(number("PQsslInUse", connection)),
        "alpn": text("PQsslAttribute", connection, b"alpn"),
    }
    if hasattr(LIBPQ, "PQfullProtocolVersion"):
        seen["protocol"] = number("PQfullProtocolVersion", connection)
    if cancel:
        seen["cancelled"] = cancel_a_statement(connection, cancel)
    seen["user"] = text("PQgetvalue", pointer("PQexec", connection, b"SELECT session_user"), 0, 0)
    pointer("PQfinish", connection)
    return seen


if __name__ == "__main__":
    print(json.dumps({"libpq": number("PQlibVersion") // 10000, **log_in(*sys.argv[2:])}))
