"""What the chart renders, for each file of values in helm/pgkeel/ci."""

import json
from pathlib import Path

import pytest
import yaml

from harness.chart import (
    CHART,
    TEMPLATE,
    VALUES,
    Manifest,
    literal_environment,
    of_kind,
    render,
    server_pod,
)
from harness.processes import attempt, run
from harness.server import SERVER

each_combination = pytest.mark.parametrize("values", VALUES)
OPERATOR_KINDS = ("ServiceMonitor", "PrometheusRule")


def matches(selector: dict[str, str], manifest: Manifest) -> bool:
    return bool(selector) and selector.items() <= manifest["metadata"]["labels"].items()


@each_combination
def test_lint(values: str) -> None:
    assert "0 chart(s) failed" in run(["helm", "lint", "--strict", CHART, "-f", VALUES[values]])


@pytest.mark.parametrize("version", ["1.27", "1.37"])
def test_manifests_fit_the_schemas_of_kubernetes(version: str, tmp_path: Path) -> None:
    manifests = [m for values in VALUES for m in render(values) if m["kind"] not in OPERATOR_KINDS]
    distinct = {yaml.safe_dump(manifest) for manifest in manifests}
    file = tmp_path / "all.yaml"
    file.write_text("---\n".join(distinct))
    report = run(["kubernetes-validate", "--strict", "-k", version, file])
    # It only warns of a kind that it does not know.
    assert report.count(f"against version {version}") == len(distinct), report
    assert "WARN" not in report


@pytest.mark.parametrize(
    ("values", "kinds"),
    [
        ("default", "Deployment Pod PodDisruptionBudget Service Service Service"),
        ("spool", "Pod Pod PodDisruptionBudget Service Service Service StatefulSet"),
        (
            "everything",
            "ConfigMap Deployment HorizontalPodAutoscaler NetworkPolicy Pod Pod "
            "PodDisruptionBudget PrometheusRule Service Service Service ServiceMonitor",
        ),
    ],
)
def test_kinds(values: str, kinds: str) -> None:
    assert sorted(manifest["kind"] for manifest in render(values)) == kinds.split()


def test_the_default_has_tls_and_tokens() -> None:
    names = literal_environment(server_pod("default")["spec"]["containers"][0]).keys()
    assert {"PGKEEL_TOKENS_FILE", "PGKEEL_TLS_CERT_FILE", "PGKEEL_TLS_KEY_FILE"} <= names
    assert "PGKEEL_INSECURE" not in names


@pytest.mark.parametrize(
    ("values", "budget"),
    [
        ("replicaCount=2", str(512 << 20)),
        ("resources.limits.memory=1.5Gi", str(768 << 20)),
        ("resources.limits.memory=600M", "300000000"),
        ("resources.limits.memory=2e9", "1000000000"),
        ("resources.limits.memory=4294967296", str(2 << 30)),
        ("resources.limits.memory=20Mi", str(16 << 20)),
        ("memoryBudgetPercent=25", str(256 << 20)),
        ("settings.PGKEEL_MEMORY_BUDGET=100MiB", "100MiB"),
        ("resources.limits=null", None),
        ("resources=null", None),
    ],
)
def test_the_memory_budget_follows_the_limit(values: str, budget: str | None) -> None:
    manifests = yaml.safe_load_all(run([*TEMPLATE, "--set", values]))
    [deployment] = [m for m in manifests if m and m["kind"] == "Deployment"]
    [container] = deployment["spec"]["template"]["spec"]["containers"]
    assert literal_environment(container).get("PGKEEL_MEMORY_BUDGET") == budget


def test_the_chart_has_the_version_of_the_server() -> None:
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert chart["appVersion"] in run([SERVER, "--version"]).split()


@each_combination
def test_pods_are_restricted(values: str) -> None:
    for pod in (server_pod(values), *of_kind(values, "Pod")):
        spec = pod["spec"]
        assert spec["enableServiceLinks"] is False
        assert spec["automountServiceAccountToken"] is False
        assert spec["securityContext"]["runAsNonRoot"] is True
        assert spec["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert spec["containers"][0]["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


@each_combination
def test_the_grace_period_outlasts_the_shutdown(values: str) -> None:
    spec = server_pod(values)["spec"]
    [container] = spec["containers"]
    limit = int(literal_environment(container)["PGKEEL_SHUTDOWN_TIMEOUT"].removesuffix("s"))
    if "lifecycle" in container:
        limit += int(container["lifecycle"]["preStop"]["exec"]["command"][1])
    assert spec["terminationGracePeriodSeconds"] > limit


@each_combination
def test_selectors_find_the_server_and_not_the_tests(values: str) -> None:
    pod = server_pod(values)
    for manifest in of_kind(values, "Service", "Deployment", "StatefulSet", "PodDisruptionBudget"):
        selector = manifest["spec"]["selector"]
        labels = selector.get("matchLabels", selector)
        assert matches(labels, pod)
        assert not any(matches(labels, test) for test in of_kind(values, "Pod"))


@each_combination
def test_every_mount_has_a_volume(values: str) -> None:
    [workload] = of_kind(values, "Deployment", "StatefulSet")
    spec = server_pod(values)["spec"]
    claims = [claim["metadata"] for claim in workload["spec"].get("volumeClaimTemplates", [])]
    mounts = {mount["name"] for mount in spec["containers"][0]["volumeMounts"]}
    assert mounts == {volume["name"] for volume in spec["volumes"] + claims}


def test_the_service_monitor_finds_each_replica_once() -> None:
    [monitor] = of_kind("everything", "ServiceMonitor")
    selector = monitor["spec"]["selector"]["matchLabels"]
    [service] = [s for s in of_kind("everything", "Service") if matches(selector, s)]
    assert monitor["spec"]["endpoints"][0]["port"] in [p["name"] for p in service["spec"]["ports"]]

    [rules] = of_kind("everything", "PrometheusRule")
    scope = f'job="{service["metadata"]["name"]}", namespace="shop"'
    assert all(scope in rule["expr"] for g in rules["spec"]["groups"] for rule in g["rules"])


def test_the_network_policy_admits_the_tests_but_never_everyone() -> None:
    [policy] = of_kind("everything", "NetworkPolicy")
    peer = policy["spec"]["ingress"][0]["from"][0]["podSelector"]["matchLabels"]
    assert all(matches(peer, test) for test in of_kind("everything", "Pod"))
    [bare] = of_kind("insecure", "NetworkPolicy")
    assert all(rule["from"] for rule in policy["spec"]["ingress"] + bare["spec"]["ingress"])


@each_combination
def test_only_the_operators_name_has_replicas_that_are_not_ready(values: str) -> None:
    [service] = [s for s in of_kind(values, "Service") if s["spec"].get("publishNotReadyAddresses")]
    assert service["metadata"]["name"].endswith("-replicas")
    assert service["spec"]["clusterIP"] == "None"
    assert [port["targetPort"] for port in service["spec"]["ports"]] == ["grpc"]


def test_the_network_policy_lets_one_replica_call_the_others() -> None:
    [policy] = of_kind("everything", "NetworkPolicy")
    for direction, side in (("ingress", "from"), ("egress", "to")):
        ports = [
            rule["ports"]
            for rule in policy["spec"][direction]
            for peer in rule.get(side, [])
            if matches(peer.get("podSelector", {}).get("matchLabels", {}), server_pod("everything"))
        ]
        assert ports == [[{"port": 7000}]], direction


@pytest.mark.parametrize(
    ("values", "name", "value"),
    [
        ("certificates", "PGKEEL_READ_ONLY_CERTIFICATES", "reports,audit"),
        ("everything", "PGKEEL_WAIT_FOR_DATABASE", "true"),
        ("everything", "PGKEEL_SLOW_CALL_TIME", "0"),
    ],
)
def test_values_become_settings(values: str, name: str, value: str) -> None:
    assert literal_environment(server_pod(values)["spec"]["containers"][0])[name] == value
    assert name not in literal_environment(server_pod("default")["spec"]["containers"][0])


def test_extra_env_may_set_what_these_values_leave_unset() -> None:
    pod = server_pod("default", ("extraEnv[0].name=PGKEEL_PASSWORD_FILE,extraEnv[0].value=/own",))
    assert literal_environment(pod["spec"]["containers"][0])["PGKEEL_PASSWORD_FILE"] == "/own"


@pytest.mark.parametrize(
    ("most", "volume"), [("5 gib", "10Gi"), ("5GB", "10G"), ("768Mi", "1.5Gi")]
)
def test_a_spool_may_take_half_of_its_volume(most: str, volume: str) -> None:
    pod = server_pod("spool", (f"spool.maxBytes={most},spool.volumeSize={volume}",))
    assert literal_environment(pod["spec"]["containers"][0])["PGKEEL_SPOOL_MAX_BYTES"] == most
    run([SERVER, "--check-config", f"--spool-max-bytes={most}"], {"DATABASE_URL": "dbname=shop"})


def postgres_service(values: str, *changes: str) -> Manifest:
    services = of_kind(values, "Service", changes=changes)
    [service] = [s for s in services if s["metadata"]["name"] == "pgkeel-postgres"]
    return service


def test_the_postgres_port_is_off_by_default() -> None:
    assert "postgres" not in json.dumps(render("default")).lower()
    assert render("default", ("postgresPort=null",)) == render("default")
    assert render("default", ("ports.grpc=6432",))  # its number is free while it is off


def test_the_postgres_service_keeps_a_client_on_one_replica() -> None:
    service = postgres_service("postgres")
    assert service["spec"]["sessionAffinity"] == "ClientIP"
    assert service["spec"]["sessionAffinityConfig"] == {"clientIP": {"timeoutSeconds": 86400}}
    assert [(p["port"], p["targetPort"]) for p in service["spec"]["ports"]] == [(5432, "postgres")]
    assert service["spec"]["type"] == "LoadBalancer"
    assert service["metadata"]["annotations"] == {"example.com/internal": "true"}


def test_the_postgres_port_leaves_the_other_services_alone() -> None:
    others = [s for s in of_kind("postgres", "Service") if s != postgres_service("postgres")]
    assert others == of_kind("default", "Service")
    assert not any("sessionAffinity" in service["spec"] for service in others)


# The second is what helm upgrade --reuse-values gives, from a release that lacked these values.
@pytest.mark.parametrize(
    "change", ["service.type=LoadBalancer", "postgresPort.port=null,postgresPort.service=null"]
)
def test_the_postgres_port_defaults_to_6432_inside_the_cluster(change: str) -> None:
    spec = postgres_service("default", "postgresPort.enabled=true", change)["spec"]
    assert (spec["type"], spec["ports"][0]["port"]) == ("ClusterIP", 6432)


def test_the_network_policy_opens_the_postgres_port_to_callers_alone() -> None:
    [policy] = of_kind("postgres", "NetworkPolicy")
    [without] = of_kind("postgres", "NetworkPolicy", changes=("postgresPort.enabled=false",))
    callers, *others = without["spec"]["ingress"]
    widened = {**callers, "ports": [*callers["ports"], {"port": 5432}]}
    assert policy["spec"]["ingress"] == [widened, *others]


def callers_file(values: str, *changes: str) -> Manifest:
    [config_map] = of_kind(values, "ConfigMap", changes=changes)
    return dict(yaml.safe_load(config_map["data"]["callers.yaml"]))


def test_the_callers_file_has_the_terms_and_paths_to_mounted_secrets() -> None:
    given = yaml.safe_load(VALUES["callers"].read_text())["callers"]
    spec = server_pod("callers")["spec"]
    mounts = spec["containers"][0]["volumeMounts"]
    assert not any("subPath" in mount for mount in mounts)
    paths = {mount["name"]: mount["mountPath"] for mount in mounts}
    folders = {
        v["secret"]["secretName"]: paths[v["name"]] for v in spec["volumes"] if "secret" in v
    }
    for terms in given["named"].values():
        login = terms["login"]
        folder, key = folders[login.pop("secretName")], login.pop("passwordKey", "password")
        login["password_file"] = f"{folder}/{key}"
    assert callers_file("callers") == {"callers": given["named"], "default": given["default"]}


def test_changing_the_callers_leaves_the_pods_alone() -> None:
    changes = (
        "callers.named.example.weight=7",
        "callers.named.reports=null",
        "callers.named.mail.login.user=svc_mail",
        "callers.default.login.user=svc_other",
        "callers.default.login.password_file=/vault/other",
    )
    assert server_pod("callers", changes) == server_pod("callers")
    file = callers_file("callers", *changes)
    assert file["callers"].keys() == {"example", "mail"}
    assert file["callers"]["example"]["weight"] == 7
    assert file["callers"]["mail"] == {"login": {"user": "svc_mail"}}
    assert file["default"]["login"] == {"user": "svc_other", "password_file": "/vault/other"}


def test_the_callers_may_be_empty_or_left_to_a_file_of_ones_own() -> None:
    assert callers_file("insecure", "callers.enabled=true") == {"callers": {}}
    assert render("default", ("callers=null",)) == render("default")
    [container] = server_pod("default", ("settings.PGKEEL_CALLERS_FILE=/own",))["spec"][
        "containers"
    ]
    assert literal_environment(container)["PGKEEL_CALLERS_FILE"] == "/own"


@pytest.mark.parametrize("size", ["settings.POOL_MAX_SIZE=13", "extraArgs={--pool-max-size=13}"])
def test_a_larger_pool_has_room_for_more_reserves(size: str) -> None:
    file = callers_file("callers", size, "callers.named.reports.reserved_connections=10")
    assert file["callers"]["reports"]["reserved_connections"] == 10


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ("tokens.enabled=false,insecure=true", "needs tokens.enabled or clientCertificates"),
        ("callers.enabled=false", "need callers.enabled"),
        ("settings.PGKEEL_CALLERS_FILE=/own", "Remove it from settings"),
        ("callers.named.a.login.secretName=db.reports", "callers.named.a.login needs a user"),
        ("callers.named.example.login.password=hunter2", "Put it in a Secret"),
        ("callers.default.login.password=hunter2", "callers.default.login has a password"),
        ("callers.named.example.password=hunter2", "password"),
        ("callers.named.example.login.secretName=other", "Add it to callers.secretNames"),
        ("callers.named.example.login.password_file=/own", "Remove one"),
        (
            "callers.named.a.login.user=a,callers.named.a.login.passwordKey=a",
            "needs the secretName",
        ),
        ("callers.named.reports.login.user=svc_orders", "another password"),
        ("callers.named.example.max_connections=1", "more reserved_connections than"),
        ("callers.named.reports.reserved_connections=8", "raise settings.POOL_MAX_SIZE"),
        ("callers.default.reserved_connections=1", "Reserve them in callers.named"),
        ("callers.named.example.settings.Statement_Timeout=5s", "use max_timeout"),
        ("callers.named.example.max_timeout=5000", "max_timeout"),
        ("callers.named.example.wieght=2", "wieght"),
        ("callers.named.example.pinning=never", "pinning"),
    ],
)
def test_bad_callers_are_refused(change: str, complaint: str) -> None:
    result = attempt([*TEMPLATE, "--values", VALUES["callers"], "--set", change])
    assert result.returncode != 0
    assert complaint in result.stderr
    assert "hunter2" not in result.stdout + result.stderr


def test_the_dashboard_arrives_unchanged() -> None:
    [config_map] = of_kind("everything", "ConfigMap")
    original = json.loads((CHART / "files/dashboard.json").read_text())
    assert json.loads(config_map["data"]["pgkeel.json"]) == original


@pytest.mark.parametrize(
    ("values", "complaint"),
    [
        ("tokens.enabled=false", "insecure=true"),
        ("tls.enabled=false,clientCertificates.enabled=true", "needs tls.enabled"),
        ("clientCertificates.admins={operator}", "needs clientCertificates.enabled"),
        ("clientCertificates.readOnly={reports}", "readOnly needs clientCertificates.enabled"),
        (
            "clientCertificates.enabled=true,clientCertificates.admins={a},"
            "clientCertificates.readOnly={a}",
            "a is in both",
        ),
        ("settings.PGKEEL_READ_ONLY_CERTIFICATES=a", "use clientCertificates.readOnly"),
        ("spool.enabled=true,autoscaling.enabled=true", "would strand"),
        ("autoscaling.minReplicas=9", "exceeds"),
        ("ports.health=50051", "must differ"),
        ("postgresPort.enabled=true,database.behindPooler=true", "at PostgreSQL itself"),
        ("postgresPort.enabled=true,postgresPort.port=50051", "ports.grpc are both 50051"),
        ("postgresPort.enabled=true,postgresPort.port=50052", "ports.health are both 50052"),
        ("postgresPort.enabled=true,ports.metrics=6432", "ports.metrics are both 6432"),
        ("postgresPort.port=543", "postgresPort"),
        ("postgresPort.service.type=ExternalName", "postgresPort"),
        ("settings.PGKEEL_POSTGRES_LISTEN=0.0.0.0:6432", "use postgresPort.enabled"),
        ("settings.PGKEEL_SHUTDOWN_TIMEOUT=90", "use shutdown.timeoutSeconds"),
        ("settings.pool_max_size=3", "pool_max_size"),
        ("resources.limits.memory=1GB", "not a size"),
        ("memoryBudgetPercent=100", "memoryBudgetPercent"),
        ("replicas=3", "replicas"),
        ("database.secretName=", "secretName"),
        ("ports.grpc=443", "grpc"),
        ("spool.enabled=true,spool.maxBytes=10GiB", "(10GiB) is over half of spool.volumeSize"),
        ("spool.enabled=true,spool.maxBytes=1073741825", "(1073741825) is over half"),
        ("spool.enabled=true,spool.volumeSize=2G", "raise spool.volumeSize"),
        ("spool.enabled=true,spool.maxBytes=0.5GiB", "spool.maxBytes is 0.5GiB, which is not"),
        ("spool.enabled=true,spool.maxBytes=1G", "spool.maxBytes is 1G, which is not"),
        ("extraEnv[0].name=PGKEEL_LISTEN", "Remove it from extraEnv, and use ports.grpc"),
        ("extraEnv[0].name=DATABASE_URL", "Remove it from extraEnv, and use database.secretName"),
        ("callers.enabled=true,extraEnv[0].name=PGKEEL_CALLERS_FILE", "use callers.named"),
        ("settings.POOL_MAX_SIZE=5,extraEnv[0].name=POOL_MAX_SIZE", "both settings and extraEnv"),
        ("extraEnv[0].name=TZ,extraEnv[1].name=TZ", "extraEnv has TZ twice"),
        ("extraEnv[0].name=PGKEEL_MEMORY_BUDGET", "use settings.PGKEEL_MEMORY_BUDGET"),
        ("extraEnv[0].value=UTC", "An entry of extraEnv has no name"),
        ("extraVolumes[0].name=tls", "extraVolumes has the name tls"),
        ("spool.enabled=true,extraVolumes[0].name=spool", "extraVolumes has the name spool"),
        ("extraVolumeMounts[0].mountPath=/etc/pgkeel/tls", "has the mountPath /etc/pgkeel/tls"),
    ],
)
def test_bad_values_are_refused(values: str, complaint: str) -> None:
    result = attempt([*TEMPLATE, "--set", values])
    assert result.returncode != 0
    assert complaint in result.stderr
