"""The image that scripts/try-image has built. Its containers share this machine's network."""

import json
from collections.abc import Iterator
from typing import Any

import pytest

from harness.postgres import Postgres
from harness.processes import Environment, attempt, run
from harness.server import FREE_PORTS, serve

IMAGE = "localhost/pgkeel"
TOKEN = "a-token-for-trying-the-image"


@pytest.fixture(scope="module")
def config() -> dict[str, Any]:
    image = json.loads(run(["buildah", "inspect", "--type=image", IMAGE]))
    return dict(image["Docker"]["config"])


@pytest.fixture(scope="module")
def container() -> Iterator[str]:
    name = run(["buildah", "from", "--pull-never", IMAGE]).strip()
    yield name
    run(["buildah", "rm", name])


def inside(container: str, env: Environment, *command: str) -> list[str]:
    variables = [f"--env={name}={value}" for name, value in env.items()]
    return ["buildah", "run", *variables, container, "--", *command]


def test_it_is_not_root_and_has_no_toolchain(container: str) -> None:
    assert run(inside(container, {}, "id", "-u")) == "65532\n"
    packages = run(inside(container, {}, "dpkg-query", "--show", "-f=${Package}\n")).split()
    assert "libpq5" in packages
    assert any(package.startswith("libyaml-cpp") for package in packages)
    assert [p for p in packages if p.endswith("-dev") or p in ("g++", "gcc", "cmake")] == []


def test_it_offers_the_postgres_port_but_leaves_it_off(
    container: str, config: dict[str, Any], postgres: Postgres
) -> None:
    assert config["ExposedPorts"].keys() == {"50051/tcp", "6432/tcp", "9464/tcp"}
    settings = {"DATABASE_URL": postgres.url, "PGKEEL_INSECURE": "true"}
    listing = run(inside(container, settings, "pgkeel-server", "--check-config"))
    assert ["PGKEEL_POSTGRES_LISTEN", "off", "default"] in map(str.split, listing.splitlines())


def test_it_refuses_to_start_without_credentials(container: str, postgres: Postgres) -> None:
    result = attempt(inside(container, {"DATABASE_URL": postgres.url}, "pgkeel-server"))
    assert result.returncode == 2
    assert "PGKEEL_INSECURE" in result.stderr


def test_it_serves(container: str, config: dict[str, Any], postgres: Postgres) -> None:
    settings = {
        **FREE_PORTS,
        "DATABASE_URL": postgres.url,
        "PGKEEL_POSTGRES_LISTEN": "127.0.0.1:0",
        "PGKEEL_SPOOL_DIR": "/var/lib/pgkeel/spool",
        "PGKEEL_TOKENS_FILE": "/tmp/tokens",
    }
    run(inside(container, {}, "sh", "-c", f"echo example:{TOKEN} >/tmp/tokens"))
    # buildah passes on no signals, so the server notes its own id, to be stopped by it.
    start = ["sh", "-c", 'echo $$ >/tmp/pid && exec "$@"', "sh", *config["Entrypoint"]]
    _, *health_check = config["Healthcheck"]["Test"]

    with serve({}, inside(container, settings, *start)) as server:
        try:
            health = {"PGKEEL_HEALTH_LISTEN": server.health_address}
            run(inside(container, health, *health_check))
            caller = {"PGKEEL_ADDRESS": server.address, "PGKEEL_TOKEN": TOKEN}
            query = ["pgkeel", "query", "--format=csv", "SELECT $1::int + 1 AS n", "--param=41"]
            assert run(inside(container, caller, *query)).split() == ["n", "42"]
            address = server.events("listening")[0]["postgres_address"]
            url = f"postgresql://example:{TOKEN}@{address}/postgres"
            assert run([postgres.programs / "psql", "-XAt", "-c", "SELECT 41 + 1", url]) == "42\n"
        finally:
            run(inside(container, {}, "sh", "-c", 'kill "$(cat /tmp/pid)"'))
        assert server.daemon.process.wait(timeout=60) == 0
    assert attempt(inside(container, health, *health_check)).returncode == 1
