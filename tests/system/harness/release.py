"""A Helm release in a namespace of its own, which enforces the restricted Pod Security level."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.chart import CHART, Manifest
from harness.control_plane import ControlPlane
from harness.pod_readiness import PodReadiness
from harness.processes import Command, attempt, run


def _is_rolled_out(workload: Manifest) -> bool:
    status = workload["status"]
    counts = {status.get(name, 0) for name in ("replicas", "updatedReplicas", "readyReplicas")}
    is_seen = status.get("observedGeneration") == workload["metadata"]["generation"]
    return is_seen and counts == {workload["spec"]["replicas"]}


@dataclass
class Release:
    plane: ControlPlane
    helm_version: str
    namespace: str
    pods: PodReadiness

    def helm(self, *arguments: str | Path) -> Command:
        where = f"--namespace={self.namespace}"
        return self.plane.command("helm", *arguments, where, tool=self.helm_version)

    def kubectl(self, *arguments: str | Path) -> Command:
        return self.plane.command("kubectl", f"--namespace={self.namespace}", *arguments)

    def _upgrade(self, changes: tuple[str, ...], chart: Path) -> Command:
        words = [one if one.startswith("--") else f"--set={one}" for one in changes]
        return self.helm("upgrade", "--install", "--reuse-values", "pgkeel", chart, *words)

    def upgrade(self, *changes: str, chart: Path = CHART) -> str:
        """Installs or upgrades, and returns the notes. A change is a flag, or as for --set."""
        return run(self._upgrade(changes, chart))

    def refusal(self, *changes: str) -> str:
        result = attempt(self._upgrade(changes, CHART))
        assert result.returncode != 0, result.stdout
        return result.stderr

    def roll_back(self) -> None:
        run(self.helm("rollback", "pgkeel"))

    def workloads(self) -> dict[str, Manifest]:
        """By names such as deployment/pgkeel."""
        path = f"/apis/apps/v1/namespaces/{self.namespace}"
        return {
            f"{kind}/{workload['metadata']['name']}": workload
            for kind in ("deployment", "statefulset")
            for workload in self.plane.ask(f"{path}/{kind}s")["items"]
        }

    def wait_for(self, what: str, holds: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 120
        while not holds():
            assert time.monotonic() < deadline, (
                f"Gave up waiting for {what}. Ready pods: {self.pods.counts}\n"
                + run(self.kubectl("get", "deployments,statefulsets,pods,events"))
            )
            time.sleep(0.2)

    def _is_settled(self, count: int) -> bool:
        workloads = self.workloads().values()
        wanted = sum(workload["spec"]["replicas"] for workload in workloads)
        return all(map(_is_rolled_out, workloads)) and wanted == len(self.pods.ready) == count

    def settle(self, count: int) -> None:
        """Waits until every rollout has ended, with this many ready pods in all."""
        self.wait_for(f"{count} ready pods", lambda: self._is_settled(count))

    @contextmanager
    def keeping(self, least: int, then: int | None = None) -> Iterator[None]:
        """At least so many pods stay ready, until the rollout ends with `then`, or with as many."""
        start = len(self.pods.counts) - 1

        def kept_and_settled() -> bool:
            settled = self._is_settled(least if then is None else then)
            counts = self.pods.counts[start:]
            assert min(counts) >= least, f"Ready pods fell below {least}: {counts}"
            return settled

        yield
        self.wait_for("the rollout's end", kept_and_settled)


@contextmanager
def new_release(plane: ControlPlane, helm_version: str) -> Iterator[Release]:
    namespace = f"shop-{secrets.token_hex(4)}"
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    plane.ask("/api/v1/namespaces", "POST", {"metadata": {"name": namespace, "labels": labels}})
    accounts = f"/api/v1/namespaces/{namespace}/serviceaccounts"
    plane.ask(accounts, "POST", {"metadata": {"name": "default"}})
    with closing(PodReadiness(plane, namespace)) as pods:
        yield Release(plane, helm_version, namespace, pods)
    # An autoscaler that is left would keep the controller manager busy.
    plane.ask(f"/apis/autoscaling/v2/namespaces/{namespace}/horizontalpodautoscalers", "DELETE")
