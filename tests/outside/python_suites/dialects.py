"""SQLAlchemy's and Alembic's suites for dialects. --only takes what pytest's -k does."""

from functools import partial

from harness.dialect_suites import (
    ENVIRONMENT,
    RAN_TO_THE_END,
    SCHEMAS,
    python_arguments,
    read_report,
)
from judging import Judge, Outcome, Result, Results, Trial, run_logged
from python_suites import KEEP_BYTECODE, PYTHON
from targets import Setup


def _run(suite: str, driver: str, trial: Trial) -> Results:
    report, log = trial.folder / "report.xml", trial.folder / "pytest.log"
    url = trial.target.url.replace("postgresql:", f"postgresql+{driver}:")
    arguments = python_arguments([suite], url, report)
    if trial.only:
        arguments += ["-k", " or ".join(trial.only)]
    env = {**ENVIRONMENT, **KEEP_BYTECODE}
    status = run_logged([PYTHON, *arguments], env, log, timeout=3600, cwd=trial.folder)
    assert status in RAN_TO_THE_END, f"pytest exited with {status}; see {log}"
    return {
        test.removeprefix(f"{suite}::"): Result(Outcome(outcome), message)
        for test, (outcome, message) in read_report(report).items()
    }


def dialect_judge(suite: str, driver: str) -> Judge:
    return Judge(partial(_run, suite, driver), Setup(sql=[SCHEMAS]))
