"""The chart, as helm renders it."""

import functools
import shlex
from typing import Any

import yaml

from harness.processes import ROOT, run

CHART = ROOT / "helm/pgkeel"
VALUES = {file.stem: file for file in sorted((CHART / "ci").glob("*.yaml"))}
TEMPLATE = ["helm", "template", "pgkeel", str(CHART), "--namespace=shop"]
SERVICE_NAME = "pgkeel.shop.svc"
Manifest = dict[str, Any]


@functools.cache
def render(values: str, changes: tuple[str, ...] = ()) -> list[Manifest]:
    """Each change is as for --set."""
    text = run([*TEMPLATE, "--values", VALUES[values], *(f"--set={one}" for one in changes)])
    return [manifest for manifest in yaml.safe_load_all(text) if manifest]


def noted_command(start: str, values: str, changes: tuple[str, ...] = ()) -> list[str]:
    """The words of the one command in the chart's notes that starts so."""
    install = ["helm", "install", "pgkeel", str(CHART), "--namespace=shop", "--dry-run=client"]
    text = run([*install, "--values", VALUES[values], *(f"--set={one}" for one in changes)])
    notes = text.split("\nNOTES:\n")[1].splitlines()
    [command] = [line for line in notes if line.startswith(f"  {start} ")]
    return shlex.split(command)


def of_kind(values: str, *kinds: str, changes: tuple[str, ...] = ()) -> list[Manifest]:
    return [manifest for manifest in render(values, changes) if manifest["kind"] in kinds]


def server_pod(values: str, changes: tuple[str, ...] = ()) -> Manifest:
    [workload] = of_kind(values, "Deployment", "StatefulSet", changes=changes)
    pod: Manifest = workload["spec"]["template"]
    return pod


def literal_environment(container: Manifest) -> dict[str, str]:
    return {entry["name"]: entry["value"] for entry in container.get("env", []) if "value" in entry}
