"""The real server and command, with the environment, arguments and files that the chart gives."""

from pathlib import Path
from secrets import token_hex
from subprocess import CompletedProcess

import pytest

from harness import kubelet
from harness.chart import SERVICE_NAME, VALUES, noted_command, of_kind, server_pod
from harness.credentials import Credentials
from harness.postgres import Postgres
from harness.processes import attempt, free_port, run
from harness.server import COMMAND, SERVER, serve

REPORTS_TOKEN = token_hex()
LISTENERS = {
    "grpc": "PGKEEL_LISTEN",
    "health": "PGKEEL_HEALTH_LISTEN",
    "metrics": "PGKEEL_METRICS_LISTEN",
    "postgres": "PGKEEL_POSTGRES_LISTEN",
}


@pytest.fixture(scope="module")
def passwords(postgres: Postgres) -> dict[str, str]:
    """Makes the roles of ci/callers.yaml."""
    made = {role: token_hex() for role in ("svc_orders", "svc_reports")}
    for role, password in made.items():
        postgres.administer(f"CREATE ROLE {role} LOGIN PASSWORD '{password}'")
    return made


@pytest.fixture
def secrets(
    postgres: Postgres, credentials: Credentials, passwords: dict[str, str]
) -> dict[str, dict[str, str]]:
    read = credentials.read
    return {
        "pgkeel-logins": {"orders": passwords["svc_orders"]},
        "db.reports": {"password": passwords["svc_reports"]},
        "pgkeel-database": {"url": postgres.url},
        "split-database": {"uri": postgres.url_without_password, "password": postgres.password},
        "pgkeel-tokens": {"tokens": read("tokens") + f"reports:{REPORTS_TOKEN}\n"},
        "pgkeel-tls": {"tls.crt": read("server.crt"), "tls.key": read("server.key")},
        "pgkeel-client-ca": {"ca.crt": read("ca.crt")},
        "pgkeel-test": {
            "token": credentials.token,
            "ca.crt": read("ca.crt"),
            "tls.crt": read("operator.crt"),
            "tls.key": read("operator.key"),
        },
    }


@pytest.mark.parametrize("values", VALUES)
def test_probes_and_helm_tests_pass(values: str, secrets: kubelet.Secrets, tmp_path: Path) -> None:
    pod = server_pod(values)
    [container] = pod["spec"]["containers"]
    environment, arguments = kubelet.prepare(pod, secrets, tmp_path, of_kind(values, "ConfigMap"))

    # The listeners are moved to loopback, where the server asks less of them.
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert ports.keys() == {name for name, variable in LISTENERS.items() if variable in environment}
    for name, port in ports.items():
        assert environment[LISTENERS[name]] in (f"0.0.0.0:{port}", f"[::]:{port}")
        environment[LISTENERS[name]] = "127.0.0.1:0"
    assert {"PGKEEL_TOKENS_FILE", "PGKEEL_TLS_CLIENT_CA_FILE"} & environment.keys() or (
        environment["PGKEEL_INSECURE"] == "true"
    )

    with serve(environment, [SERVER, *arguments]) as server:
        assert server.events("configuration") == []  # such as an unknown variable
        listeners = {"grpc": server.address, "health": server.health_address}

        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            probe = container[kind]["grpc"]
            assert probe["port"] == ports["health"]
            service = ["--service", probe["service"]] if "service" in probe else []
            run([COMMAND, "probe", "--address", server.health_address, *service])

        routes = {
            f"{service['metadata']['name']}.shop.svc:{port['port']}": listeners[port["targetPort"]]
            for service in of_kind(values, "Service")
            for port in service["spec"]["ports"]
            if port["name"] in listeners
        }
        for test in of_kind(values, "Pod"):
            _, words = kubelet.prepare(test, secrets, tmp_path)
            at = words.index("--address") + 1
            words[at] = routes[words[at]]
            if any(word.startswith("--ca-file") for word in words):
                words.append(f"--server-name={SERVICE_NAME}")
            run([COMMAND, *words])

        stranger = attempt([COMMAND, "query", "SELECT 1", "--address", server.address])
        assert (stranger.returncode == 0) == (values == "insecure")
    assert server.daemon.process.returncode == 0


def test_the_notes_say_how_to_pause(
    secrets: kubelet.Secrets, credentials: Credentials, tmp_path: Path
) -> None:
    words = noted_command("pgkeel pause", "certificates")[1:]
    at = words.index("--address") + 1
    [name] = [
        service["metadata"]["name"]
        for service in of_kind("certificates", "Service")
        if service["spec"].get("publishNotReadyAddresses")
    ]
    assert words[at] == f"{name}.shop.svc:50051"

    environment, _ = kubelet.prepare(server_pod("certificates"), secrets, tmp_path)
    admin = {
        "PGKEEL_CLIENT_CA_FILE": credentials.path("ca.crt"),
        "PGKEEL_CLIENT_CERT_FILE": credentials.path("operator.crt"),
        "PGKEEL_CLIENT_KEY_FILE": credentials.path("operator.key"),
    }
    with serve(environment) as server:
        words[at] = server.address
        assert "paused" in run([COMMAND, *words], admin)
        run([COMMAND, "probe", "--address", server.health_address])  # the pod stays ready
        assert "resumed" in run([COMMAND, "resume", *words[1:]], admin)


@pytest.mark.parametrize("values", ["postgres", "certificates", "insecure", "callers"])
def test_psql_connects_as_the_notes_say(
    values: str, secrets: dict[str, dict[str, str]], postgres: Postgres, tmp_path: Path
) -> None:
    on = ("postgresPort.enabled=true",)
    _, target = noted_command("psql", values, on)
    options = dict(option.split("=") for option in target.split())

    # From the name and port in the notes, through the Service, to the server's listener.
    pod = server_pod(values, on)
    [port] = [
        port["targetPort"]
        for service in of_kind(values, "Service", changes=on)
        for port in service["spec"]["ports"]
        if f"{service['metadata']['name']}.shop.svc" == options["host"]
        and str(port["port"]) == options["port"]
    ]
    [number] = [
        p["containerPort"] for p in pod["spec"]["containers"][0]["ports"] if p["name"] == port
    ]
    home = tmp_path / "client"
    home.mkdir()
    own = Credentials(home, options["host"])
    for kind in ("crt", "key"):
        (home / f"operator.{kind}").rename(home / f"tls.{kind}")
        secrets["pgkeel-tls"][f"tls.{kind}"] = own.read(f"server.{kind}")
    secrets["pgkeel-client-ca"]["ca.crt"] = own.read("ca.crt")
    secrets["pgkeel-tokens"]["tokens"] = own.read("tokens")
    config_maps = of_kind(values, "ConfigMap", changes=on)
    environment, _ = kubelet.prepare(pod, secrets, tmp_path, config_maps)
    assert environment["PGKEEL_POSTGRES_LISTEN"].endswith(f":{number}")

    with serve({**environment, "PGKEEL_POSTGRES_LISTEN": "127.0.0.1:0"}) as server:
        address = server.events("listening")[0]["postgres_address"]
        options["hostaddr"], options["port"] = address.split(":")
        options["dbname"] = "postgres"
        options["user"] = "operator" if values == "certificates" else "example"

        def psql(**changes: str) -> CompletedProcess[str]:
            words = " ".join(f"{name}={value}" for name, value in {**options, **changes}.items())
            query = ["-XwAt", "-c", "SELECT session_user", words]
            return attempt([postgres.programs / "psql", *query], cwd=home)

        result = psql(password=own.token)
        assert result.stdout.split() == ["svc_orders" if values == "callers" else "app"], result
        stranger = psql(user="stranger", password="wrong")
        assert (stranger.returncode == 0) == (values == "insecure"), stranger
        plaintext = psql(password=own.token, sslmode="disable")
        assert ("only TLS" in plaintext.stderr) == (values != "insecure"), plaintext
    assert server.daemon.process.returncode == 0


def test_an_updated_secret_needs_no_restart(
    secrets: dict[str, dict[str, str]], credentials: Credentials, tmp_path: Path
) -> None:
    environment, _ = kubelet.prepare(server_pod("default"), secrets, tmp_path)
    with serve({**environment, "PGKEEL_RELOAD_INTERVAL": "100ms"}) as server:

        def admits(token: str) -> bool:
            where = ["--address", server.address, "--ca-file", credentials.path("ca.crt")]
            result = attempt([COMMAND, "query", "SELECT 1", *where], {"PGKEEL_TOKEN": token})
            return result.returncode == 0

        assert admits(credentials.token)
        new_token = credentials.token[::-1]
        secrets["pgkeel-tokens"]["tokens"] = f"example:{new_token}\n"
        kubelet.prepare(server_pod("default"), secrets, tmp_path)
        server.daemon.wait_for("the new token", lambda: admits(new_token))
        assert not admits(credentials.token)


def test_callers_log_in_as_themselves_and_follow_an_upgrade_without_a_restart(
    secrets: dict[str, dict[str, str]], credentials: Credentials, postgres: Postgres, tmp_path: Path
) -> None:
    pod = server_pod("callers")
    environment, _ = kubelet.prepare(pod, secrets, tmp_path, of_kind("callers", "ConfigMap"))
    with serve({**environment, "PGKEEL_RELOAD_INTERVAL": "100ms"}) as server:

        def ask(token: str, what: str = "session_user") -> list[str]:
            where = ["--address", server.address, "--ca-file", credentials.path("ca.crt")]
            query = ["query", f"SELECT {what}", "--format=csv"]
            return attempt([COMMAND, *query, *where], {"PGKEEL_TOKEN": token}).stdout.split()[1:]

        assert ask(credentials.token) == ["svc_orders"]
        assert ask(credentials.token, "current_setting('temp_buffers')") == ["8000000kB"]
        assert ask(REPORTS_TOKEN) == ["svc_reports"]

        # Another login, whose password is a further key of a Secret that is already mounted.
        secrets["pgkeel-logins"]["audit"] = token_hex()
        postgres.administer(
            f"CREATE ROLE svc_audit LOGIN PASSWORD '{secrets['pgkeel-logins']['audit']}'"
        )
        login = {"user": "svc_audit", "secretName": "pgkeel-logins", "passwordKey": "audit"}
        change = tuple(f"callers.named.reports.login.{key}={text}" for key, text in login.items())
        assert server_pod("callers", change) == pod
        kubelet.prepare(pod, secrets, tmp_path, of_kind("callers", "ConfigMap", changes=change))
        server.daemon.wait_for("the new login", lambda: ask(REPORTS_TOKEN) == ["svc_audit"])

        rotated = secrets["pgkeel-logins"]["audit"] = token_hex()
        postgres.administer(f"ALTER ROLE svc_audit PASSWORD '{rotated}'")
        postgres.administer(
            "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity"
            " WHERE usename = 'svc_audit'"
        )
        assert ask(REPORTS_TOKEN) == []
        assert ask(credentials.token) == ["svc_orders"]
        kubelet.prepare(pod, secrets, tmp_path, of_kind("callers", "ConfigMap", changes=change))
        server.daemon.wait_for("the new password", lambda: ask(REPORTS_TOKEN) == ["svc_audit"])


def test_a_replica_with_a_spool_starts_and_buffers_in_an_outage(
    secrets: dict[str, dict[str, str]], credentials: Credentials, tmp_path: Path
) -> None:
    secrets["pgkeel-database"]["url"] = f"postgresql://app@127.0.0.1:{free_port()}/postgres"
    environment, _ = kubelet.prepare(server_pod("spool"), secrets, tmp_path)
    with serve(environment) as server:
        run([COMMAND, "probe", "--address", server.health_address])
        caller = {
            "PGKEEL_ADDRESS": server.address,
            "PGKEEL_CLIENT_CA_FILE": credentials.path("ca.crt"),
            "PGKEEL_TOKEN": credentials.token,
        }
        write = ["query", "INSERT INTO notes VALUES (1)", "--key=first", "--buffer"]
        result = attempt([COMMAND, *write], caller)
        assert "buffered" in (result.stdout + result.stderr).lower(), result
        assert any((tmp_path / "var/lib/pgkeel/spool").iterdir())
