"""Installed outside the checkout, the package runs the README's example."""

import re
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from harness.processes import ROOT, run
from harness.server import Server

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
# The build backend and the dependencies are those that are pinned for these tests.
OFFLINE = ["--no-index", "--no-build-isolation", "--no-cache-dir"]


def first_example() -> str:
    found = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert found, "The README has no Python example"
    return found[1]


def wheel_of(repository: Path, folder: Path) -> str:
    run([*PIP, "wheel", *OFFLINE, "--no-deps", "-w", folder, repository / "client/python"])
    (wheel,) = folder.glob("pgkeel-*-py3-none-any.whl")
    return str(wheel)


def git_url_of(repository: Path) -> str:
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=0"]
    for command in (["init"], ["add", "."], [*author, "commit", "--message=The driver"]):
        run(["git", *command], cwd=repository)
    return f"git+{repository.as_uri()}#subdirectory=client/python"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_example_runs(server: Server, tmp_path: Path, source: str) -> None:
    repository, home = tmp_path / "repository", tmp_path / "home"
    shutil.copytree(ROOT / "client/python", repository / "client/python")
    package = wheel_of(repository, tmp_path) if source == "wheel" else git_url_of(repository)
    clean = {"PYTHONPATH": ""}
    run([sys.executable, "-m", "venv", "--without-pip", home])
    python = home / "bin/python"
    packages = next(home.glob("lib/*/site-packages"))
    (packages / "pinned.pth").write_text(sysconfig.get_path("purelib"))
    run([python, *PIP[1:], "install", "--no-compile", *OFFLINE, package], clean)
    shutil.rmtree(repository)

    example, count = re.subn(r"(?<=pgkeel://)[\w.]+:50051", server.address, first_example())
    assert count == 1, "The example has no address"
    assert run([python, "-c", example], clean, tmp_path) == "42\n"
    assert (packages / "pgkeel/py.typed").exists()
    assert (packages / "pgkeel/v1/session_pb2.pyi").exists()
    entry_points = next(packages.glob("pgkeel-*.dist-info")) / "entry_points.txt"
    assert "postgresql.pgkeel = pgkeel.sqlalchemy:dialect" in entry_points.read_text()
