"""Installed from a fresh copy as docs/clients.md says, the artifact runs that page's example."""

import re
import shutil
from pathlib import Path

from harness.postgres import private_postgres
from harness.processes import ROOT, run
from harness.server import serve


def block(language: str) -> str:
    section = (ROOT / "docs/clients.md").read_text().partition("\n## Java\n")[2]
    found = re.search(rf"```{language}\n(.*?)```", section, re.DOTALL)
    assert found, f"docs/clients.md has no {language} block under Java"
    return found[1]


def repository_without_pgkeel(folder: Path) -> Path:
    """A local repository for Maven that borrows what has been downloaded, apart from dev.*."""
    folder.mkdir()
    for group in Path.home().glob(".m2/repository/*"):
        if group.name != "dev":
            (folder / group.name).symlink_to(group)
    return folder


def project_for(example: str, folder: Path) -> Path:
    """The build of client/examples/java, which must have the page's dependency."""
    pom = (ROOT / "client/examples/java/pom.xml").read_text()
    assert "".join(block("xml").split()) in "".join(pom.split())
    (folder / "src/main/java").mkdir(parents=True)
    (folder / "src/main/java/Main.java").write_text(example)
    (folder / "pom.xml").write_text(pom.replace("example.Example", "Main"))
    return folder


def test_the_example_runs(tmp_path: Path) -> None:
    checkout, repository = tmp_path / "checkout", repository_without_pgkeel(tmp_path / "repository")
    for folder in ("proto", "client/java"):
        shutil.copytree(ROOT / folder, checkout / folder, ignore=shutil.ignore_patterns("target"))
    env = {"MAVEN_OPTS": f"-XX:TieredStopAtLevel=1 -Dmaven.repo.local={repository}"}
    run(["sh", "-ec", block("sh")], env, checkout)
    shutil.rmtree(checkout)

    with private_postgres() as postgres, serve({"DATABASE_URL": postgres.url}) as server:
        example, count = re.subn(r"(?<=pgkeel://)[\w.]+:50051", server.address, block("java"))
        assert count == 1, "The example has no address"
        project = project_for(example, tmp_path / "project")
        output = run(["mvn", "--batch-mode", "--quiet", "compile", "exec:java"], env, project)
        # Maven resets the terminal's colours even in batch mode.
        assert output.replace("\x1b[0m", "") == "42 1970-01-01T00:00Z\nhello\n"
        assert postgres.query("SELECT body FROM greetings") == ["hello"]
