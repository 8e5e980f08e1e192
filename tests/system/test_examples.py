"""The examples, as scripts/check has built them, and grpcurl, against the real server."""

import json
from collections.abc import Iterator
from subprocess import CompletedProcess

import pytest

from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.processes import ROOT, Environment, attempt, run
from harness.server import Server, serve

EXAMPLES = ROOT / ".cache/examples/client/examples"
COMMANDS = {
    "go": ["./example"],
    "java": ["mvn", "--batch-mode", "--quiet", "--offline", "exec:java"],
    "node": ["node", "example.js"],
    "python": ["python3", "example.py"],
}
TOUR = """\
parameters: -9223372036854775808 9007199254740993
deadline: FAILURE_CODE_TIMEOUT OUTCOME_ROLLED_BACK
stream: 100000 rows
transaction: OUTCOME_COMMITTED
keyed write: applied
keyed write: duplicate
"""
each_language = pytest.mark.parametrize("language", COMMANDS)


@pytest.fixture(scope="module")
def plain(postgres: Postgres) -> Iterator[Server]:
    with serve({"DATABASE_URL": postgres.url}) as server:
        yield server


@pytest.fixture(scope="module")
def secured(postgres: Postgres, credentials: Credentials) -> Iterator[Server]:
    settings = {
        "DATABASE_URL": postgres.url,
        "PGKEEL_TOKENS_FILE": credentials.path("tokens"),
        "PGKEEL_TLS_CERT_FILE": credentials.path("server.crt"),
        "PGKEEL_TLS_KEY_FILE": credentials.path("server.key"),
    }
    with serve(settings) as server:
        yield server


def example(language: str, server: Server, env: Environment) -> CompletedProcess[str]:
    address = {"PGKEEL_ADDRESS": server.address}
    return attempt(COMMANDS[language], {**address, **env}, EXAMPLES / language)


def assert_tour(language: str, server: Server, postgres: Postgres, env: Environment) -> None:
    postgres.query("DROP TABLE IF EXISTS example_notes")
    result = example(language, server, env)
    assert result.returncode == 0, result.stdout + result.stderr
    # Maven resets the terminal's colours even in batch mode.
    assert result.stdout.replace("\x1b[0m", "") == TOUR
    assert postgres.query("SELECT body FROM example_notes ORDER BY id") == ["final", "once"]


@each_language
def test_tour_without_credentials(language: str, plain: Server, postgres: Postgres) -> None:
    assert_tour(language, plain, postgres, {})


@each_language
def test_tour_with_tls_and_a_token(
    language: str, secured: Server, postgres: Postgres, credentials: Credentials
) -> None:
    env = {"PGKEEL_CLIENT_CA_FILE": credentials.path("ca.crt"), "PGKEEL_TOKEN": credentials.token}
    assert_tour(language, secured, postgres, env)


@each_language
def test_a_wrong_token_is_explained(
    language: str, secured: Server, credentials: Credentials
) -> None:
    env = {"PGKEEL_CLIENT_CA_FILE": credentials.path("ca.crt"), "PGKEEL_TOKEN": "wrong"}
    result = example(language, secured, env)
    assert result.returncode == 1
    assert "FAILURE_CODE_UNAUTHENTICATED: " in result.stderr


def query(server: Server, sql: str) -> list[str]:
    request = json.dumps({"statement": {"sql": sql}})
    return ["-d", request, server.address, "pgkeel.v1.DatabaseService/Query"]


def test_grpcurl_lists_the_services(plain: Server) -> None:
    services = set(run(["grpcurl", "-plaintext", plain.address, "list"]).split())
    assert {"pgkeel.v1.DatabaseService", "pgkeel.v1.AdminService"} <= services
    assert "grpc.health.v1.Health" in services


def test_grpcurl_decodes_a_failure(plain: Server) -> None:
    result = attempt(["grpcurl", "-plaintext", *query(plain, "SELECT 1/0")])
    assert "Code: InvalidArgument" in result.stderr
    assert '"sqlstate": "22012"' in result.stderr


def test_grpcurl_needs_a_token_to_reflect(secured: Server, credentials: Credentials) -> None:
    grpcurl = ["grpcurl", "-cacert", credentials.path("ca.crt")]
    assert "Unauthenticated" in attempt([*grpcurl, secured.address, "list"]).stderr

    header = ["-H", f"authorization: Bearer {credentials.token}"]
    response = run([*grpcurl, *header, *query(secured, "SELECT 9007199254740993::int8")])
    assert json.loads(response)["result"]["rows"] == [
        {"values": [{"int_value": "9007199254740993"}]}
    ]
