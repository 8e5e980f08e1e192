"""Runs the whole suites with psycopg and with pgkeel, and compares them test by test."""

import sys
import tomllib
from pathlib import Path

import sqlalchemy

from harness.dialect_suites import FAILED, PASSED, SKIPPED, SUITES

from suite_run import Run, run_suites

EXCEPTIONS = Path(__file__).with_name("exceptions.toml")
DRIVERS = {"sync": ("psycopg", "pgkeel"), "async": ("psycopg_async", "pgkeel_async")}


def differences(direct: Run, through: Run, exceptions: dict[str, str]) -> list[str]:
    """What is wrong with the run through pgkeel."""
    lost = direct.tests(PASSED) - through.tests(PASSED)
    found = [
        f"{test} passed with psycopg; with pgkeel: {through.outcomes.get(test, 'not run')}"
        for test in sorted(lost - exceptions.keys())
    ]
    found += [
        f"{test} passes with pgkeel, so take it out of {EXCEPTIONS.name}"
        for test in sorted(exceptions.keys() & through.tests(PASSED))
    ]
    found += [
        f"No test of {suite}'s suite passed with psycopg, so nothing was compared"
        for suite in SUITES
        if not direct.tests(PASSED, suite)
    ]
    return found


def run_and_count(driver: str) -> Run:
    run = run_suites(driver)
    for suite in SUITES:
        counts = (f"{len(run.tests(kind, suite)):4} {kind}" for kind in (PASSED, FAILED, SKIPPED))
        print(f"  {driver:13}  {suite:10}  {'  '.join(counts)}")
    print(f"  {driver:13}  took {run.seconds:.0f} s", flush=True)
    return run


def main(modes: list[str]) -> int:
    exceptions = tomllib.loads(EXCEPTIONS.read_text())
    status = 0
    for mode in modes:
        print(f"SQLAlchemy {sqlalchemy.__version__}, {mode}", flush=True)
        direct, through = map(run_and_count, DRIVERS[mode])
        for test in sorted(direct.tests(FAILED)):
            print(f"  Failed with psycopg: {test}")
        for test in sorted(exceptions.keys() & direct.tests(PASSED)):
            print(f"  Exception: {test}: {exceptions[test]}")
        if found := differences(direct, through, exceptions):
            print(through.output, *found, sep="\n", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
