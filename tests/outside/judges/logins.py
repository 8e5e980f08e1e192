"""The port's login, TLS and cancels, as the system's libpq and libpq 18 see them."""

import json
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field

from harness.credentials import Credentials
from harness.processes import attempt
from judging import HERE, TOOLS, Judge, Result, Results, Trial, passed_if
from targets import PORTS, through_pgkeel

_SYSTEM, _NEWER = "libpq.so.5", str(TOOLS / "newer-libpq/lib/libpq.so.5")
_BOUND = "channel_binding=require"
_DIRECT = "sslnegotiation=direct"
_LATEST = "max_protocol_version=latest"
_CERTIFICATE = "sslcert=operator.crt sslkey=operator.key"
_REFUSED = "The password is no token of that user."
_SECURE = {"password": True, "tls": True}
_CANCELLED = {**_SECURE, "cancelled": "57014"}


@dataclass(frozen=True)
class _Case:
    server: str
    options: str = ""
    """They follow, and so override, those of a good login to that server."""
    sees: Mapping[str, object] = field(default_factory=dict)
    error: str = ""
    cancel: str = ""


_FOR_BOTH = {
    "anyone, with no credentials configured": _Case("open", "user=anyone", {"password": False}),
    "sslmode=prefer, with no TLS": _Case("token", "sslmode=prefer", {"tls": False}),
    "sslmode=require, with no TLS": _Case("token", "sslmode=require", error="does not support SSL"),
    "a token": _Case("token", sees={"password": True}),
    "a wrong token": _Case("token", "password=wrong", error=_REFUSED),
    "an unknown name": _Case("token", "user=nobody", error=_REFUSED),
    "no token": _Case("token", "password=''", error="no password supplied"),
    "another database": _Case("token", "dbname=postgres", error='database "postgres"'),
    "a read-write session": _Case("token", "target_session_attrs=read-write"),
    "a standby": _Case("token", "target_session_attrs=standby", error="not in hot standby"),
    "TLS": _Case("tls", "channel_binding=disable", _SECURE),
    "TLS 1.2": _Case("tls", f"{_BOUND} ssl_max_protocol_version=TLSv1.2", _SECURE),
    "no TLS, where it is configured": _Case("tls", "sslmode=disable", error="TLS"),
    _BOUND: _Case("tls", _BOUND, _SECURE),
    f"{_BOUND} and a wrong token": _Case("tls", f"{_BOUND} password=wrong", error=_REFUSED),
    "a client certificate": _Case("mutual", f"{_BOUND} {_CERTIFICATE}", _SECURE),
    "no client certificate": _Case("mutual", error="certificate"),
    "a cancel in the clear": _Case("mutual", _CERTIFICATE, _CANCELLED, cancel="PQcancel"),
}
_FOR_NEWER = {
    "require_auth": _Case("tls", "require_auth=scram-sha-256", {**_SECURE, "libpq": 18}),
    "direct TLS": _Case("tls", f"{_DIRECT} {_BOUND}", {**_SECURE, "alpn": "postgresql"}),
    "direct TLS and a client certificate": _Case("mutual", f"{_DIRECT} {_CERTIFICATE}", _SECURE),
    _LATEST: _Case("tls", f"{_LATEST} {_BOUND}", {**_SECURE, "protocol": 30000}),
    "min_protocol_version=3.2": _Case("tls", "min_protocol_version=3.2", error="version 3.0"),
    # A cancel's connection has the sslmode of the statement's, which here is verify-full.
    "an encrypted cancel": _Case("tls", "", _CANCELLED, cancel="PQcancelBlocking"),
    "an encrypted cancel by direct TLS": _Case(
        "mutual", f"{_DIRECT} {_LATEST} {_CERTIFICATE}", _CANCELLED, cancel="PQcancelBlocking"
    ),
}


def _try(case: _Case, library: str, login: str, trial: Trial) -> Result:
    client = [sys.executable, "-IS", str(HERE / "programs/libpq_client.py")]
    # HOME, so that libpq finds no certificate or password of the user's.
    env = {"HOME": str(trial.folder)}
    done = attempt([*client, library, f"{login} {case.options}", case.cancel], env, trial.folder)
    seen = json.loads(done.stdout or "{}")
    if case.error:
        return passed_if(case.error in seen.get("error", ""), done.stdout + done.stderr)
    expected = {"user": trial.target.user, **case.sees}
    return passed_if(expected.items() <= seen.items(), done.stdout + done.stderr)


def _run(trial: Trial) -> Results:
    target, credentials = trial.target, Credentials(trial.folder, "pgkeel")
    token = {"PGKEEL_TOKENS_FILE": credentials.path("tokens")}
    tls = {
        **token,
        "PGKEEL_TLS_CERT_FILE": credentials.path("server.crt"),
        "PGKEEL_TLS_KEY_FILE": credentials.path("server.key"),
    }
    mutual = {**tls, "PGKEEL_TLS_CLIENT_CA_FILE": credentials.path("ca.crt")}
    common = f"host={target.host} dbname={target.database} connect_timeout=60"
    logins = {"open": f"{common} port={target.port}"}
    with ExitStack() as running:
        for name, env in {"token": token, "tls": tls, "mutual": mutual}.items():
            log = trial.folder / f"{name}.log"
            port = running.enter_context(through_pgkeel(target, target.name, env, log)).port
            logins[name] = f"{common} port={port} user=example password={credentials.token}"
            if env is not token:
                logins[name] += " sslmode=verify-full sslrootcert=ca.crt"
        tests = {f"system libpq: {name}": (case, _SYSTEM) for name, case in _FOR_BOTH.items()}
        for name, case in (_FOR_BOTH | _FOR_NEWER).items():
            tests[f"libpq 18: {name}"] = (case, _NEWER)
        return {
            test: _try(case, library, logins[case.server], trial)
            for test, (case, library) in tests.items()
            if not trial.only or test in trial.only
        }


JUDGE = Judge(_run, targets=PORTS, quick=True)
