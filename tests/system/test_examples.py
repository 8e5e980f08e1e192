"""The examples as scripts/check has built them, the service configs, grpcurl and scripts/run."""

import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from subprocess import CompletedProcess
from typing import Any

import grpc
import pytest

from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.processes import ROOT, Environment, attempt, free_port, run
from harness.proxy import proxy_to
from harness.server import COMMAND, SERVER, Server, serve
from pgkeel.v1.database_service_pb2_grpc import DatabaseServiceStub
from pgkeel.v1.query_pb2 import QueryRequest
from pgkeel.v1.statement_pb2 import Statement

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
FOR_EVERY_CALL, FOR_REPEATABLE_CALLS = re.findall(
    r"^```json\n(.*?)^```", (ROOT / "docs/clients.md").read_text(), re.MULTILINE | re.DOTALL
)
PAY = "INSERT INTO payments VALUES (1)"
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


@contextmanager
def configured(address: str, config: str) -> Iterator[Callable[[QueryRequest], "grpc.Future[Any]"]]:
    """Starts Query calls on a channel that has the service config, and has connected."""
    with grpc.insecure_channel(address, [("grpc.service_config", config)]) as channel:
        grpc.channel_ready_future(channel).result(timeout=60)
        stub = DatabaseServiceStub(channel)
        yield lambda request: stub.Query.future(request, timeout=60)


def raising(sqlstate: str, first: str) -> QueryRequest:
    """Runs the statements, and then fails if the sequence `attempts` has not reached 3."""
    failure = f"IF nextval('attempts') < 3 THEN RAISE SQLSTATE '{sqlstate}'; END IF"
    return QueryRequest(statement=Statement(sql=f"DO $$BEGIN {first}; {failure}; END$$"))


@pytest.fixture
def payments(postgres: Postgres) -> Iterator[Callable[[], list[str]]]:
    postgres.query("CREATE TABLE payments (n int); CREATE SEQUENCE attempts")
    yield lambda: postgres.query("SELECT n FROM payments")
    postgres.query("DROP TABLE payments; DROP SEQUENCE attempts")


@pytest.mark.parametrize("config", [FOR_EVERY_CALL, FOR_REPEATABLE_CALLS], ids=["every", "keyed"])
def test_a_service_config_repeats_a_serialization_failure(
    config: str, plain: Server, payments: Callable[[], list[str]]
) -> None:
    with configured(plain.address, config) as start:
        start(raising("40001", PAY)).result()
    assert payments() == ["1"]


def test_the_service_config_does_not_repeat_a_procedure_that_has_committed(
    plain: Server, payments: Callable[[], list[str]]
) -> None:
    with configured(plain.address, FOR_EVERY_CALL) as start, pytest.raises(grpc.RpcError) as error:
        start(raising("40001", f"{PAY}; COMMIT")).result()
    assert error.value.code() == grpc.StatusCode.ABORTED
    assert payments() == ["1"]


@pytest.mark.parametrize(
    ("config", "key", "code", "rows"),
    [
        (FOR_EVERY_CALL, "", grpc.StatusCode.UNAVAILABLE, ["1"]),
        (FOR_REPEATABLE_CALLS, "lost", grpc.StatusCode.OK, ["1"]),
        (FOR_REPEATABLE_CALLS, "", grpc.StatusCode.OK, ["1", "1"]),
    ],
    ids=["not_repeated", "repeated_with_a_key", "applied_twice_as_the_page_warns"],
)
def test_a_write_whose_answer_is_lost_under_a_service_config(
    config: str,
    key: str,
    code: grpc.StatusCode,
    rows: list[str],
    plain: Server,
    payments: Callable[[], list[str]],
) -> None:
    request = QueryRequest(statement=Statement(sql=PAY))
    if key:
        request.write.idempotency_key = key
    with proxy_to(plain.address) as proxy, configured(proxy.address, config) as start:
        proxy.mute_after(PAY.encode())
        call = start(request)
        plain.daemon.wait_for("the write had committed", payments)
        proxy.cut()
        error = call.exception()
    assert (error.code() if isinstance(error, grpc.RpcError) else grpc.StatusCode.OK) == code
    assert payments() == rows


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


@pytest.fixture(scope="module")
def run_script(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """scripts/run in a checkout of its own, where the programs need no building."""
    checkout = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "scripts", checkout / "scripts")
    (checkout / "scripts/build").write_text("#!/bin/sh\n")
    (checkout / "build/bin").mkdir(parents=True)
    (checkout / "build/bin/pgkeel-server").symlink_to(SERVER)
    (checkout / "build/bin/pgkeel").symlink_to(COMMAND)
    return checkout / "scripts/run"


@contextmanager
def sample(run_script: Path, env: Environment) -> Iterator[tuple[Server, list[str]]]:
    """The server on the sample database, and the psql commands that scripts/run printed."""
    with serve(env, [run_script]) as server:
        log = server.daemon.log
        [folder] = re.findall(r"kept in (.+)\. Ctrl-C", log)  # for root, outside the checkout
        try:
            yield server, re.findall(r"^  (\S*psql .*)", log, re.MULTILINE)
        finally:
            server.stop()
            shutil.rmtree(folder)


def test_run_prints_a_psql_command_that_works(run_script: Path) -> None:
    address = f"127.0.0.1:{free_port()}"
    with sample(run_script, {"PGKEEL_POSTGRES_LISTEN": address}) as (_, [psql]):
        assert address in psql
        assert "Marigold" in run(["sh", "-c", psql])


def test_run_says_how_psql_gives_a_token(run_script: Path, credentials: Credentials) -> None:
    settings = {
        "PGKEEL_POSTGRES_LISTEN": f"127.0.0.1:{free_port()}",
        "PGKEEL_TOKENS_FILE": credentials.path("tokens"),
    }
    with sample(run_script, settings) as (_, [psql]):
        command = ["sh", "-c", psql.replace("CALLER", "example")]
        assert "Marigold" in run(command, {"PGPASSWORD": credentials.token})


def test_run_has_no_postgres_port_behind_a_pooler(run_script: Path) -> None:
    with sample(run_script, {"PGKEEL_BEHIND_POOLER": "true"}) as (server, commands):
        assert server.events("listening")[0]["postgres_address"] == "off"
        assert commands == []


@pytest.mark.parametrize(
    ("words", "address"),
    [
        ("$RUN", "127.0.0.1:6432"),
        ("PGKEEL_POSTGRES_LISTEN= $RUN", "127.0.0.1:6432"),
        ("PGKEEL_POSTGRES_LISTEN=off $RUN", "off"),
        ("PGKEEL_POSTGRES_LISTEN=127.0.0.1:7000 $RUN", "127.0.0.1:7000"),
        ("$RUN --postgres-listen 127.0.0.1:7000", "127.0.0.1:7000"),
        ("echo PGKEEL_POSTGRES_LISTEN=127.0.0.1:7000 >env; $RUN --env-file env", "127.0.0.1:7000"),
        ("$RUN --env-file <(echo PGKEEL_POSTGRES_LISTEN=127.0.0.1:7000)", "127.0.0.1:7000"),
        ("$RUN --behind-pooler", "off"),
        ("echo PGKEEL_BEHIND_POOLER=yes >env; $RUN --env-file=env", "off"),
        ("PGKEEL_BEHIND_POOLER=yes $RUN --behind-pooler=no", "127.0.0.1:6432"),
    ],
)
def test_run_chooses_the_postgres_address(
    words: str, address: str, run_script: Path, postgres: Postgres, tmp_path: Path
) -> None:
    env = {"RUN": str(run_script), "DATABASE_URL": postgres.url}
    listing = run(["bash", "-c", f"{words} --check-config"], env, tmp_path)
    assert re.findall(r"^PGKEEL_POSTGRES_LISTEN +(\S+)", listing, re.MULTILINE) == [address]
