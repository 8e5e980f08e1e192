"""URLs, tokens, TLS and client certificates."""

import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from flavours import Connect

import pgkeel
from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.processes import free_port
from harness.server import Server, serve
from pgkeel import Outcome, errors

SECRET = "s3cr3t0123"


@pytest.fixture(scope="module")
def credentials(tmp_path_factory: pytest.TempPathFactory) -> Credentials:
    return Credentials(tmp_path_factory.mktemp("credentials"), "pgkeel.test")


def tls_server(postgres: Postgres, credentials: Credentials, **env: str) -> Iterator[str]:
    env["PGKEEL_TLS_CERT_FILE"] = credentials.path("server.crt")
    env["PGKEEL_TLS_KEY_FILE"] = credentials.path("server.key")
    with serve({"DATABASE_URL": postgres.url, **env}) as server:
        yield server.address


@pytest.fixture(scope="module")
def with_tokens(postgres: Postgres, credentials: Credentials) -> Iterator[str]:
    yield from tls_server(postgres, credentials, PGKEEL_TOKENS_FILE=credentials.path("tokens"))


@pytest.fixture(scope="module")
def with_certificates(postgres: Postgres, credentials: Credentials) -> Iterator[str]:
    yield from tls_server(
        postgres, credentials, PGKEEL_TLS_CLIENT_CA_FILE=credentials.path("ca.crt")
    )


def test_each_way_to_give_a_token(
    connect: Connect, with_tokens: str, credentials: Credentials, tmp_path: Path
) -> None:
    token, ca = credentials.token, credentials.path("ca.crt")
    (tmp_path / "token").write_text(f"{token}\n")
    for conn in (
        connect(f"pgkeel://{with_tokens}?tls=true&ca_file={ca}&token={token}"),
        connect(f"pgkeel://anyone:{token}@{with_tokens}/?ca_file={ca}&server_name=pgkeel.test"),
        connect(f"pgkeel://{with_tokens}?token={SECRET}", ca_file=ca, token=token),
        connect(f"pgkeel://{with_tokens}", ca_file=Path(ca), token_file=tmp_path / "token"),
    ):
        assert conn.execute("SELECT 1").fetchone() == (1,)
        assert token not in repr([conn, conn.info, conn._session.options])
        conn.close()


def test_a_token_file_is_read_again(
    connect: Connect, with_tokens: str, credentials: Credentials, tmp_path: Path
) -> None:
    file = tmp_path / "token"
    file.write_text(credentials.token)
    conn = connect(f"pgkeel://{with_tokens}", ca_file=credentials.path("ca.crt"), token_file=file)
    file.write_text(SECRET)
    with pytest.raises(errors.OperationalError) as raised:
        conn.execute("SELECT 1")
    assert (raised.value.code, SECRET in str(raised.value)) == ("unauthenticated", False)
    file.write_text(credentials.token)
    assert conn.execute("SELECT 1").fetchone() == (1,)
    conn.close()


def test_a_wrong_token_is_always_named(with_tokens: str, credentials: Credentials) -> None:
    """It is refused from the headers, which races with the writing of the request."""
    for _ in range(100):
        with pytest.raises(errors.OperationalError) as raised:
            pgkeel.connect(f"pgkeel://:{SECRET}@{with_tokens}", ca_file=credentials.path("ca.crt"))
        assert raised.value.code == "unauthenticated"


def test_a_client_certificate(
    connect: Connect, with_certificates: str, credentials: Credentials
) -> None:
    url = f"pgkeel://{with_certificates}?ca_file={credentials.path('ca.crt')}"
    with pytest.raises(errors.OperationalError, match="certificate"):
        connect(url)
    certificate = credentials.path("operator.crt")
    with pytest.raises(errors.OperationalError, match="key_file"):
        connect(url, cert_file=certificate, key_file=credentials.path("server.key"))
    with connect(url, cert_file=certificate, key_file=credentials.path("operator.key")) as conn:
        assert conn.execute("SELECT 1").fetchone() == (1,)


def test_failures_to_connect_name_their_cause(
    connect: Connect, with_tokens: str, server: Server, credentials: Credentials
) -> None:
    ca = credentials.path("ca.crt")
    for target, cause in {
        f"127.0.0.1:{free_port()}": "refused",
        f"{with_tokens}?ca_file={ca}": "token",
        f"{with_tokens}": "set tls=true",
        f"{with_tokens}?tls=true": "trusted authority",
        f"{with_tokens}?ca_file={ca}&server_name=other.test": "another name",
        f"{server.address}?tls=true": "use.? TLS",
        f"{server.metrics_address}": "gRPC address",
    }.items():
        with pytest.raises(errors.OperationalError, match=cause) as raised:
            connect(f"pgkeel://{target}")
        assert raised.value.outcome is Outcome.NOT_EXECUTED


@pytest.mark.parametrize(
    ("url", "options", "message"),
    [
        ("postgresql://app:SECRET@HOST", {}, "must start with pgkeel://"),
        ("pgkeel://HOST?tokn=SECRET", {}, "Unknown option tokn. Did you mean token?"),
        ("pgkeel://HOST", {"sslmode": "SECRET"}, "Unknown option sslmode"),
        ("pgkeel://HOST?token=a&SECRET=", {}, r"Unknown option \(hidden\)"),
        ("pgkeel://HOST?token=a&SECRET", {}, "NAME=VALUE"),
        ("pgkeel://HOST?token=a#SECRET", {}, "fragment"),
        ("pgkeel://:SECRET/x@HOST", {}, "host or port"),
        ("pgkeel://SECRET@HOST", {}, "no password"),
        ("pgkeel://HOST/shop", {}, "server chooses the database"),
        ("pgkeel://:SECRET@HOST?token=SECRET", {}, "token twice"),
        ("pgkeel://HOST?token=SECRET%0A", {}, "printable ASCII"),
        ("pgkeel://HOST?token=SECRET&token_file=a", {}, "not both"),
        ("pgkeel://HOST?token_file=SECRET", {}, "Cannot read token_file: No such file"),
        ("pgkeel://HOST?ca_file=/dev/null", {}, "no certificate in PEM"),
        ("pgkeel://HOST?cert_file=a", {}, "together"),
        ("pgkeel://HOST?tls=false&ca_file=a", {}, "ca_file needs TLS"),
        ("pgkeel://HOST?pin=SECRET", {}, "pin must be true or false"),
        ("pgkeel://HOST?pinning=SECRET", {}, "pinning must be when_needed, sticky or always"),
        ("pgkeel://HOST", {"pinning": True}, "pinning must be"),
        ("pgkeel://HOST?timeout=soon", {}, "timeout must be"),
        ("pgkeel://HOST?timeout=nan", {}, "timeout must be"),
        ("pgkeel://HOST?settings.=1", {}, "setting's name"),
        ("pgkeel://HOST", {"settings": "a=1"}, "must be a mapping"),
        ("pgkeel://HOST", {"settings": {"a": "\ud800"}}, "setting a must be"),
        ("pgkeel://HOST", {"port": 70000}, "port must be"),
        ("pgkeel://HOST", {"host": "127.0.0.1:1"}, "without a port"),
    ],
)
def test_a_bad_option_is_named_and_no_token_is(
    server: Server, url: str, options: dict[str, Any], message: str
) -> None:
    url = url.replace("HOST", server.address).replace("SECRET", SECRET)
    with pytest.raises(pgkeel.Error, match=message) as raised:
        pgkeel.connect(url, **options)
    assert SECRET not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize(("text", "seconds"), [("2.5", 2.5), ("250ms", 0.25), ("1m30s", 90)])
def test_a_timeout_may_have_units(url: str, text: str, seconds: float) -> None:
    with pgkeel.connect(f"{url}?timeout={text}") as conn:
        assert conn.timeout == seconds
