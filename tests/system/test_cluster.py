"""The chart on a real control plane, with Helm 3 and Helm 4. scripts/try-cluster runs this."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.chart import CHART, VALUES, literal_environment
from harness.control_plane import ControlPlane, control_plane
from harness.pod_readiness import NEVER_READY
from harness.processes import ROOT, attempt, run
from harness.release import Release, new_release

RELEASED = {"0.1.0": "a6fc1d3", "0.2.0": "b2053fa"}
DEPLOYMENT, STATEFUL_SET = "deployment/pgkeel", "statefulset/pgkeel"
AUTOSCALED, SPOOL = "autoscaling.enabled=true", "spool.enabled=true"
NEW_IMAGE = "image.tag=new"
BROKEN = f"podAnnotations.{NEVER_READY}=yes"
UNFINISHED = "Run this upgrade again"


@pytest.fixture(scope="module")
def plane(tmp_path_factory: pytest.TempPathFactory) -> Iterator[ControlPlane]:
    with control_plane(tmp_path_factory.mktemp("control-plane")) as plane:
        # ci/everything.yaml names it.
        run(plane.command("kubectl", "create", "priorityclass", "high", "--value=1"))
        yield plane


@pytest.fixture(params=["helm3", "helm4"])
def release(plane: ControlPlane, request: pytest.FixtureRequest) -> Iterator[Release]:
    with new_release(plane, request.param) as release:
        yield release


@pytest.fixture(scope="module")
def released(tmp_path_factory: pytest.TempPathFactory) -> dict[str, Path]:
    charts = {}
    for version, commit in RELEASED.items():
        folder = tmp_path_factory.mktemp("released")
        run(["git", "archive", f"--output={folder}/chart.tar", commit, "helm/pgkeel"], cwd=ROOT)
        run(["tar", "--extract", "--file=chart.tar"], cwd=folder)
        charts[version] = folder / "helm/pgkeel"
    return charts


def autoscale(release: Release, count: int) -> None:
    """There are no metrics, so the autoscaler is made to scale by its minimum, for a moment."""
    release.upgrade(f"autoscaling.minReplicas={count}")
    release.settle(count)
    release.upgrade("autoscaling.minReplicas=2")


def environment(release: Release, name: str) -> dict[str, str]:
    [container] = release.workloads()[name]["spec"]["template"]["spec"]["containers"]
    return literal_environment(container)


def test_the_restricted_level_admits_todays_values_and_the_released_ones(
    release: Release, released: dict[str, Path], tmp_path: Path
) -> None:
    run(release.kubectl("create", "serviceaccount", "pgkeel"))
    file = tmp_path / "manifests.yaml"
    apply = release.kubectl("apply", "--dry-run=server", "-f", file)
    template = release.helm("template", "pgkeel", CHART)
    without_operator = "--set=serviceMonitor.enabled=false,prometheusRule.enabled=false"

    values = [[one] for one in VALUES.values()]
    for chart in released.values():
        values += [[chart / "values.yaml", one] for one in chart.glob("ci/*.yaml")]
    rendered = {
        run([*template, without_operator, *(f"--values={one}" for one in files)])
        for files in values
    }
    for manifests in rendered:
        file.write_text(manifests)
        result = attempt(apply)
        assert result.returncode == 0 and "PodSecurity" not in result.stderr, result.stderr

    file.write_text(run([*template, "--set=podSecurityContext.runAsNonRoot=false"]))
    assert 'violates PodSecurity "restricted' in attempt(apply).stderr


@pytest.mark.parametrize("version", RELEASED)
@pytest.mark.parametrize("values", ["replicaCount=3", f"replicaCount=3,{SPOOL}", AUTOSCALED])
def test_a_released_chart_upgrades_and_rolls_back(
    release: Release, released: dict[str, Path], version: str, values: str
) -> None:
    release.upgrade(values, chart=released[version])
    if values == AUTOSCALED:
        release.settle(2)
        run(release.kubectl("scale", DEPLOYMENT, "--replicas=3"))
    release.settle(3)
    least = 2 if SPOOL in values else 3  # a StatefulSet stops a pod before it starts the new one
    old = release.pods.ready
    with release.keeping(least, then=3):
        release.upgrade(NEW_IMAGE)
    assert not old & release.pods.ready
    with release.keeping(least, then=3):
        release.roll_back()


@pytest.mark.parametrize(
    ("feature", "made"),
    [("callers", "configmap/pgkeel-callers"), ("postgresPort", "service/pgkeel-postgres")],
)
def test_a_feature_goes_on_and_off_and_is_rolled_back(
    release: Release, released: dict[str, Path], feature: str, made: str
) -> None:
    release.upgrade(chart=released["0.2.0"])
    release.settle(2)
    for enabled in ("true", "false"):
        with release.keeping(2):
            release.upgrade(f"{feature}.enabled={enabled}")
        assert (attempt(release.kubectl("get", made)).returncode == 0) == (enabled == "true")
    with release.keeping(2):
        release.roll_back()
    run(release.kubectl("get", made))


def test_turning_autoscaling_on_and_off_keeps_the_pods(release: Release) -> None:
    release.upgrade("replicaCount=5")
    release.settle(5)
    with release.keeping(5):
        release.upgrade(AUTOSCALED)
        release.upgrade("autoscaling.maxReplicas=7")
        release.roll_back()
        release.upgrade("autoscaling.enabled=false")
        release.roll_back()


def test_an_upgrade_keeps_the_autoscalers_count(release: Release) -> None:
    release.upgrade()
    release.settle(2)
    release.upgrade(AUTOSCALED)
    with release.keeping(2, then=4):
        autoscale(release, 4)
    with release.keeping(4):
        release.upgrade(NEW_IMAGE)
    with release.keeping(4):
        release.roll_back()


def test_a_rollback_keeps_what_the_autoscaler_added_since(release: Release) -> None:
    release.upgrade(AUTOSCALED)
    release.settle(2)
    release.upgrade(NEW_IMAGE)
    run(release.kubectl("scale", DEPLOYMENT, "--replicas=4"))
    release.settle(4)
    with release.keeping(4):
        release.roll_back()


def test_autoscaling_starts_a_release_that_had_no_pods(release: Release) -> None:
    release.upgrade("replicaCount=0")
    release.upgrade(AUTOSCALED)
    release.settle(2)


def test_an_upgrade_after_kubectl_scale(release: Release) -> None:
    release.upgrade()
    run(release.kubectl("scale", DEPLOYMENT, "--replicas=3"))
    release.settle(3)
    with release.keeping(3):
        release.upgrade("replicaCount=3")
    force = []
    if release.helm_version == "helm4":
        assert ".spec.replicas" in release.refusal("replicaCount=2")
        force = ["--force-conflicts"]
    with release.keeping(2):
        release.upgrade("replicaCount=2", *force)


@pytest.mark.parametrize(
    ("before", "change", "new"),
    [
        ("spool.enabled=false", SPOOL, STATEFUL_SET),
        (SPOOL, "spool.enabled=false", DEPLOYMENT),
        (AUTOSCALED, f"{SPOOL},autoscaling.enabled=false", STATEFUL_SET),
        (SPOOL, f"spool.enabled=false,{AUTOSCALED}", DEPLOYMENT),
        ("spool.enabled=false", "fullnameOverride=other", "deployment/other"),
    ],
    ids=["spool_on", "spool_off", "autoscaling_to_spool", "spool_to_autoscaling", "renamed"],
)
def test_old_pods_stay_until_those_of_a_new_workload_are_ready(
    release: Release, before: str, change: str, new: str
) -> None:
    release.upgrade(before)
    release.settle(2)
    old_pods = release.pods.ready
    with release.keeping(2, then=4):
        release.pods.starting.clear()
        assert UNFINISHED in release.upgrade(change)
        assert UNFINISHED in release.upgrade()  # too early
        release.pods.starting.set()
    assert old_pods < release.pods.ready
    with release.keeping(2):
        assert UNFINISHED not in release.upgrade()
    assert release.workloads().keys() == {new}


@pytest.mark.parametrize(("before", "after"), [("false", "true"), ("true", "false")])
def test_a_change_of_the_spool_is_rolled_back_a_revision_at_a_time(
    release: Release, before: str, after: str
) -> None:
    release.upgrade(f"spool.enabled={before}")
    release.settle(2)
    old = release.workloads().keys()
    with release.keeping(2):
        release.upgrade(f"spool.enabled={after}", "--wait")
        release.upgrade()
    with release.keeping(2):
        for revision in ("2", "1"):
            run(release.helm("rollback", "pgkeel", revision, "--wait"))
    assert release.workloads().keys() == old


@pytest.mark.parametrize("before", ["replicaCount=2", AUTOSCALED])
def test_a_spool_whose_pods_never_get_ready_is_rolled_back(release: Release, before: str) -> None:
    release.upgrade(before)
    release.settle(2)
    old_pods = release.pods.ready
    with release.keeping(2):
        release.refusal(SPOOL, "autoscaling.enabled=false", BROKEN, "--wait", "--timeout=3s")
        assert release.workloads().keys() == {DEPLOYMENT, STATEFUL_SET}
        release.roll_back()
    assert release.pods.ready == old_pods


@pytest.mark.parametrize(("values", "least"), [("spool.enabled=false", 3), (SPOOL, 2)])
def test_a_rollout_stops_at_a_pod_that_is_not_ready(
    release: Release, values: str, least: int
) -> None:
    release.upgrade("replicaCount=3", values)
    release.settle(3)
    with release.keeping(least, then=3):
        release.refusal(BROKEN, "--wait", "--timeout=5s")
        [name] = release.workloads()
        release.wait_for(
            "a new pod", lambda: release.workloads()[name]["status"].get("updatedReplicas") == 1
        )
        release.roll_back()


@pytest.mark.parametrize("change", ["spool.volumeSize=4Gi", "spool.storageClassName=fast"])
def test_other_volumes_are_refused_with_a_step_that_keeps_the_pods(
    release: Release, change: str
) -> None:
    release.upgrade(SPOOL)
    release.settle(2)
    release.upgrade("spool.volumeSize=2048Mi")  # the same size
    pods = release.pods.ready
    lines = release.refusal(change).splitlines()
    [step] = [shlex.split(line) for line in lines if line.startswith("  kubectl ")]
    with release.keeping(2):
        run(release.plane.command(*step))
        release.upgrade(change)
    assert release.pods.ready == pods


def test_a_spool_that_is_already_too_large_gets_only_a_warning(
    release: Release, released: dict[str, Path]
) -> None:
    release.upgrade(SPOOL, "spool.maxBytes=1500MiB", chart=released["0.2.0"])
    assert "WARNING: spool.maxBytes" in release.upgrade()
    assert "Lower spool.maxBytes" in release.refusal("spool.maxBytes=1600MiB")


@pytest.mark.parametrize("release", ["helm3"], indirect=True)  # Helm 4 could not install it
def test_a_variable_that_already_overrides_the_charts_own_stays(
    release: Release, released: dict[str, Path]
) -> None:
    own = "extraEnv[0].name=PGKEEL_MEMORY_BUDGET,extraEnv[0].value=100MiB"
    release.upgrade(own, chart=released["0.2.0"])
    release.upgrade(NEW_IMAGE)
    assert environment(release, DEPLOYMENT)["PGKEEL_MEMORY_BUDGET"] == "100MiB"

    assert "upgrade twice" in release.refusal(own.replace("100MiB", "200MiB"))
    for _ in range(2):
        release.upgrade("--set-json=extraEnv=[]")
    assert environment(release, DEPLOYMENT)["PGKEEL_MEMORY_BUDGET"] == str(512 << 20)
