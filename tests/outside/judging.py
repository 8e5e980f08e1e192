"""What a judge is, and how it reports.

A judge is three files. judges/NAME.py has a `JUDGE`. judges/NAME.sh, which scripts/try-port sources
first, installs what it needs. differences/NAME.toml, if any, is described in differences.py.
"""

import os
import re
import signal
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from harness.processes import ROOT, Command, Environment, environment
from targets import TARGETS, Setup, Target

HERE = Path(__file__).resolve().parent
TOOLS = ROOT / ".cache/tools"


class Outcome(StrEnum):
    PASSED = "passed"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    detail: str = ""


Results = dict[str, Result]
"""By the test's name, which must be the same for every target and every run."""


def passed_if(passed: bool, detail: str) -> Result:
    return Result(Outcome.PASSED) if passed else Result(Outcome.FAILED, detail)


@dataclass(frozen=True)
class Trial:
    """One run of one judge against one target."""

    target: Target
    quick: bool
    only: Sequence[str]
    """The tests that --only names, in the judge's own terms. If there are none, run all."""
    folder: Path
    """Empty at first, and kept afterwards. Its siblings are named after the other targets."""


@dataclass(frozen=True)
class Judge:
    run: Callable[[Trial], Results]
    setup: Setup = field(default_factory=Setup)
    targets: Sequence[str] = TARGETS
    """Without `direct`, every test must pass."""
    quick: bool = False
    """Whether it has a part in --quick."""
    may_fail_direct: bool = False
    """Whether a test that fails on a direct connection is only left out, rather than an error."""


def run_logged(
    command: Command, env: Environment, log: Path, timeout: float, cwd: Path = Path("/")
) -> int:
    """The exit status, negative if time ran out. Whatever the command has started ends with it."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            env=environment(env),
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0,
        )
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        return process.wait()


def run_tap(command: Command, env: Environment, trial: Trial, timeout: float) -> Results:
    """Runs a program that reports in the Test Anything Protocol."""
    log = trial.folder / "log"
    status = run_logged(command, env, log, timeout)
    text = log.read_text(errors="replace")
    parts = re.split(r"^(ok|not ok) \d+ - (.*)\n", text, flags=re.MULTILINE)
    reports = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    results = {test: passed_if(verdict == "ok", detail) for verdict, test, detail in reports}
    assert status == 0 or "not ok" in parts[1::3], f"It ended with {status}:\n{text[-3000:]}"
    return results
