"""A connection's options, from its URL and keyword arguments."""

import difflib
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any
from urllib.parse import unquote, unquote_plus, urlsplit

from pgkeel.errors import ProgrammingError

_SECONDS_IN = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_DURATION_PART = re.compile(r"(\d+\.?\d*|\.\d+)(us|ms|s|min|m|h)")
_LONGEST = 365 * 24 * 3600
_ESCAPE = "Percent-encode any punctuation in a token."


@dataclass(frozen=True)
class Options:
    host: str = "127.0.0.1"
    port: int = 50051
    token: str | None = field(default=None, repr=False)
    token_file: str | None = field(default=None, repr=False)
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    server_name: str | None = None
    timeout: float | None = None
    connect_timeout: float = 10.0
    read_only: bool = False
    wait_for_database: bool | None = None
    pinning: str | None = None
    pin: bool = False
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_options(url: str, keywords: Mapping[str, object]) -> Options:
    """Keywords beat the URL. No message quotes a value, since any of them may be a stray token."""
    given = _read_url(url) | {name: value for name, value in keywords.items() if value is not None}
    given.pop("prepare_threshold", None)  # psycopg's; a session never prepares
    settings = given.pop("settings", {})
    if not isinstance(settings, Mapping):
        raise ProgrammingError("settings must be a mapping; in a URL, write settings.NAME=value.")
    values: dict[str, Any] = {}
    named: dict[object, object] = {}
    for name, value in given.items():
        if name.startswith("settings."):
            named[name.removeprefix("settings.")] = value
        elif name in _READERS:
            values[name] = _READERS[name](name, value)
        else:
            raise _unknown(name)
    values["settings"] = {
        _text("A setting's name", name): _setting(name, value)
        for name, value in {**named, **settings}.items()
    }

    if "token" in values and "token_file" in values:
        raise ProgrammingError("Give token or token_file, not both.")
    if ("cert_file" in values) != ("key_file" in values):
        raise ProgrammingError("Give cert_file and key_file together.")
    for name in ("ca_file", "cert_file", "server_name"):
        if name in values and not values.setdefault("tls", True):
            raise ProgrammingError(f"{name} needs TLS, but tls is false.")
    if values.get("pinning") == "always":
        values["pin"] = True  # an older server knows only this
    return Options(**values)


def seconds(name: str, value: object) -> float:
    """A time limit: a number of seconds, a timedelta, or text such as 250ms."""
    number = 0.0
    if isinstance(value, str) and value and not _DURATION_PART.sub("", value):
        number = sum(float(n) * _SECONDS_IN[unit] for n, unit in _DURATION_PART.findall(value))
    elif isinstance(value, timedelta):
        number = value.total_seconds()
    elif isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            number = float(value)
    if not 0 < number <= _LONGEST:
        raise ProgrammingError(
            f"{name} must be a positive time of up to a year, in seconds (2.5) or with a unit "
            "(250ms, 5s, 2m)."
        )
    return number


def checked_token(name: str, value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"[ -~]+", value):
        raise ProgrammingError(f"{name} must be one line of printable ASCII, and not empty.")
    return str.__str__(value)


def _read_url(url: str) -> dict[str, object]:
    if url == "":
        return {}
    if not isinstance(url, str) or not url.lower().startswith("pgkeel://"):
        raise ProgrammingError("The URL must start with pgkeel://, as in pgkeel://localhost:50051.")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        parts = None  # raised below, so that no traceback shows the cause, which quotes the URL
    if parts is None:
        raise ProgrammingError(f"The URL's host or port is not valid. {_ESCAPE}")
    if parts.path not in ("", "/") or "#" in url:
        raise ProgrammingError(
            f"The URL may have no path or fragment: the server chooses the database. {_ESCAPE}"
        )
    if parts.username and parts.password is None:
        raise ProgrammingError("The URL has a user but no password; write pgkeel://:TOKEN@host.")

    found: dict[str, object] = {}
    if parts.hostname:
        found["host"] = parts.hostname
    if port is not None:
        found["port"] = port
    if parts.password:
        found["token"] = unquote(parts.password)
    for pair in filter(None, parts.query.split("&")):
        name, equals, value = pair.partition("=")
        name = unquote(name)
        if not equals:
            raise ProgrammingError(f"Each option in the URL must be NAME=VALUE. {_ESCAPE}")
        if name in found:
            raise ProgrammingError(f"The URL gives {_shown(name)} twice.")
        # A plus is common in base64, and a space is not.
        found[name] = unquote(value) if name == "token" else unquote_plus(value)
    return found


def _shown(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_.-]{1,30}", name) else "(hidden)"


def _unknown(name: str) -> ProgrammingError:
    near = difflib.get_close_matches(name, _READERS, n=1)
    advice = f"Did you mean {near[0]}? " if near else ""
    return ProgrammingError(
        f"Unknown option {_shown(name)}. {advice}The options are {', '.join(_READERS)} and "
        "settings.NAME."
    )


def _text(name: str, value: object) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or not text.isprintable():
        raise ProgrammingError(f"{name} must be printable text, and not empty.")
    return str.__str__(text)


def _host(name: str, value: object) -> str:
    host = _text(name, value).removeprefix("[").removesuffix("]")
    if not re.fullmatch(r"[\w.-]+|[0-9A-Fa-f.]*(:[0-9A-Fa-f.]*){2,}(%\w+)?", host):
        raise ProgrammingError("host must be one name or IP address, without a port.")
    return host


def _port(name: str, value: object) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", str(value)) or not 0 < int(str(value)) < 65536:
        raise ProgrammingError(f"{name} must be a number from 1 to 65535.")
    return int(str(value))


def _switch(name: str, value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ProgrammingError(f"{name} must be true or false.")
    return word in ("true", "yes", "on", "1")


def _pinning(name: str, value: object) -> str:
    if not isinstance(value, str) or value not in ("when_needed", "sticky", "always"):
        raise ProgrammingError(f"{name} must be when_needed, sticky or always.")
    return str.__str__(value)


def _setting(name: object, value: object) -> str:
    text = None
    # An enum, or another subclass, may print as something other than its value.
    if isinstance(value, str):
        text = str.__str__(value)
    elif isinstance(value, float):
        text = float.__repr__(value)
    elif isinstance(value, int):
        text = str(value) if isinstance(value, bool) else int.__repr__(value)
    if text is None or re.search(r"[\0\ud800-\udfff]", text):
        raise ProgrammingError(
            f"The setting {_shown(str(name))} must be a number, or text in UTF-8 without a NUL."
        )
    return text


_READERS: dict[str, Callable[[str, object], object]] = {
    "host": _host,
    "port": _port,
    "token": checked_token,
    "token_file": _text,
    "tls": _switch,
    "ca_file": _text,
    "cert_file": _text,
    "key_file": _text,
    "server_name": _text,
    "timeout": seconds,
    "connect_timeout": seconds,
    "read_only": _switch,
    "wait_for_database": _switch,
    "pinning": _pinning,
    "pin": _switch,
}
