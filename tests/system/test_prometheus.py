"""A real Prometheus scrapes the real server, and answers the dashboard's and alerts' queries."""

import json
import re
import secrets
import signal
import subprocess
import urllib.parse
import urllib.request
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pytest
import yaml

from harness.chart import CHART, of_kind
from harness.postgres import Postgres
from harness.processes import attempt, daemon, free_port, run
from harness.server import COMMAND, Server, serve

ALERTS_FILE = CHART / "files/alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts_test.yaml")
ALERTS = [r for group in yaml.safe_load(ALERTS_FILE.read_text())["groups"] for r in group["rules"]]
DASHBOARD = json.loads((CHART / "files/dashboard.json").read_text())
TOKEN = secrets.token_hex()
SELECTOR = re.compile(r"\b(?:pgkeel_\w+|up)\b(?:\{[^}]*\})?|\w+\{[^}]*\}")


def fetch(url: str) -> bytes:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with without_proxy.open(url, timeout=30) as response:
        return bytes(response.read())


def ask(prometheus: str, expression: str) -> list[Any]:
    reply = fetch(f"http://{prometheus}/api/v1/query?query={urllib.parse.quote(expression)}")
    return list(json.loads(reply)["data"]["result"])


def filled_in(expression: str) -> str:
    """As Grafana would send it."""
    for name, value in {"$job": "pgkeel", "$instance": ".+", "$__rate_interval": "1m"}.items():
        expression = expression.replace(name, value)
    return expression


def psql(postgres: Postgres, server: Server, *commands: str) -> list[str]:
    address = server.events("listening")[0]["postgres_address"]
    url = f"postgresql://operator:{TOKEN}@{address}/postgres"
    return [str(postgres.programs / "psql"), "-X", url, *(f"--command={one}" for one in commands)]


@pytest.fixture(scope="module")
def admin(tmp_path_factory: pytest.TempPathFactory) -> dict[str, str]:
    """An admin's environment. The authority that it trusts is the server's own certificate."""
    folder = tmp_path_factory.mktemp("certificate")
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc", "-keyout", "tls.key"]
    subject = ["-subj", "/CN=server", "-addext", "subjectAltName=IP:127.0.0.1"]
    run(["openssl", "req", "-x509", *key, *subject, "-days", "90", "-out", "tls.crt"], cwd=folder)
    return {"PGKEEL_TOKEN": TOKEN, "PGKEEL_CLIENT_CA_FILE": str(folder / "tls.crt")}


@pytest.fixture(scope="module")
def server(
    postgres: Postgres, admin: dict[str, str], tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Server]:
    # A caller's series exist only once it has been authenticated, and has called.
    tokens = tmp_path_factory.mktemp("server") / "tokens"
    tokens.write_text(f"operator:{TOKEN}:admin\n")
    settings = {
        "DATABASE_URL": postgres.url,
        "PGKEEL_TOKENS_FILE": str(tokens),
        "PGKEEL_POSTGRES_LISTEN": "127.0.0.1:0",
        "PGKEEL_TLS_CERT_FILE": admin["PGKEEL_CLIENT_CA_FILE"],
        "PGKEEL_TLS_KEY_FILE": str(Path(admin["PGKEEL_CLIENT_CA_FILE"]).with_suffix(".key")),
    }
    with serve(settings) as server:
        run(psql(postgres, server, "SELECT 1", "SELECT 2"))
        for _ in range(3):
            run([COMMAND, "query", "SELECT 1", "--address", server.address], admin)
        failed = attempt([COMMAND, "query", "SELECT 1 / 0", "--address", server.address], admin)
        assert failed.returncode == 1, failed
        yield server


@pytest.fixture(scope="module")
def prometheus(server: Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[str]:
    folder = tmp_path_factory.mktemp("prometheus")
    job = {"job_name": "pgkeel", "static_configs": [{"targets": [server.metrics_address]}]}
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(ALERTS_FILE)],
        "scrape_configs": [job],
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    files = [f"--config.file={folder}/config.yaml", f"--storage.tsdb.path={folder}/data"]
    with daemon(["prometheus", *files, f"--web.listen-address={address}"]) as process:
        process.wait_for("Prometheus", lambda: "ready to receive web requests" in process.log)
        process.wait_for("two scrapes", lambda: ask(address, "sum_over_time(up[1m]) >= 2"))
        yield address


def test_metrics_pass_promtool(server: Server) -> None:
    page = fetch(f"http://{server.metrics_address}/metrics")
    assert b"pgkeel_calls_total" in page
    subprocess.run(["promtool", "check", "metrics"], input=page, check=True)


def test_prometheus_counts_the_calls(prometheus: str) -> None:
    found = ask(prometheus, 'pgkeel_calls_total{code="ok"} > 0')
    counts = {series["metric"]["rpc"]: series["value"][1] for series in found}
    assert counts == {"StreamQuery": "3", "Postgres": "2"}


def test_the_alert_and_the_panel_see_a_client_of_the_postgres_port(
    server: Server, prometheus: str, postgres: Postgres
) -> None:
    [alert] = [rule["expr"] for rule in ALERTS if rule["alert"] == "PgkeelPostgresPortNearlyFull"]
    [panel] = [p for p in DASHBOARD["panels"] if p["title"].endswith("the limit on clients")]
    [limit] = ask(prometheus, "pgkeel_postgres_max_clients")
    with daemon(psql(postgres, server, "SELECT pg_sleep(120)"), stop=signal.SIGINT) as client:
        for share in (alert.removesuffix(" > 0.8"), filled_in(panel["targets"][0]["expr"])):
            [series] = client.wait_for("a scrape", partial(ask, prometheus, f"{share} > 0"))
            assert float(series["value"][1]) == pytest.approx(1 / int(limit["value"][1]))
    cancelled = 'pgkeel_postgres_cancels_total{result="found"} == 1'
    server.daemon.wait_for("a scrape", lambda: ask(prometheus, cancelled))


def test_a_healthy_server_meets_no_alert(prometheus: str) -> None:
    assert [rule["alert"] for rule in ALERTS if ask(prometheus, rule["expr"])] == []


@pytest.mark.parametrize(
    ("days", "alert"), [(80, "PgkeelCertificateExpiresSoon"), (91, "PgkeelCertificateExpiring")]
)
def test_the_served_certificate_raises_an_alert_in_time(
    prometheus: str, days: int, alert: str
) -> None:
    later = f"(time() + {days} * 86400)"
    met = [r["alert"] for r in ALERTS if ask(prometheus, r["expr"].replace("time()", later))]
    assert met == [alert]


def test_a_paused_server_meets_no_alert(
    server: Server, prometheus: str, admin: dict[str, str]
) -> None:
    run([COMMAND, "pause", "--limit=10m", "--timeout=30s", "--address", server.address], admin)
    try:
        server.daemon.wait_for("a scrape", lambda: ask(prometheus, "pgkeel_paused == 1"))
        assert [rule["alert"] for rule in ALERTS if ask(prometheus, rule["expr"])] == []
    finally:
        run([COMMAND, "resume", "--address", server.address], admin)


def test_every_query_reads_series_that_exist(prometheus: str) -> None:
    panels = [target["expr"] for panel in DASHBOARD["panels"] for target in panel["targets"]]
    variables = [v["query"] for v in DASHBOARD["templating"]["list"] if v["type"] == "query"]
    for expression in panels:
        ask(prometheus, filled_in(expression))  # raises unless it is valid

    selectors = set()
    for expression in panels + variables + [rule["expr"] for rule in ALERTS]:
        found = SELECTOR.findall(filled_in(expression))
        assert found, expression
        selectors.update(found)
    # Each alternative of a label must exist too.
    for selector in list(selectors):
        for choices in re.findall(r'"(\w+(?:\|\w+)+)"', selector):
            selectors.update(selector.replace(choices, one) for one in choices.split("|"))
    assert sorted(selector for selector in selectors if not ask(prometheus, selector)) == []


def test_alerts_fire_when_they_should() -> None:
    run(["promtool", "test", "rules", ALERT_TESTS])
    tests = yaml.safe_load(ALERT_TESTS.read_text())["tests"]
    cases = [case for test in tests for case in test.get("alert_rule_test", [])]
    names = {rule["alert"] for rule in ALERTS}
    assert {case["alertname"] for case in cases if "exp_alerts" in case} == names
    assert {case["alertname"] for case in cases if "exp_alerts" not in case} == names


def test_the_charts_rules_pass_promtool(tmp_path: Path) -> None:
    [manifest] = of_kind("everything", "PrometheusRule")
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(manifest["spec"]))
    report = run(["promtool", "check", "rules", tmp_path / "rules.yaml"])
    assert f"{len(ALERTS)} rules found" in report
