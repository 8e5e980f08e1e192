"""Runs Alembic's suite and the part of SQLAlchemy's that fits into CI, with one of our drivers."""

import sys

import sqlalchemy

from harness.dialect_suites import FAILED, PASSED, SUITES

from suite_run import run_suites

# Hundreds of variants of the same few queries on the catalog.
LEFT_OUT = "test_get_multi_ or test_multi_get_"


def main(driver: str) -> int:
    run = run_suites(driver, ["-k", f"not ({LEFT_OUT})"])
    counts = {suite: len(run.tests(PASSED, suite)) for suite in SUITES}
    passed = ", ".join(f"{count} of {suite}'s" for suite, count in counts.items())
    print(f"SQLAlchemy {sqlalchemy.__version__}, {driver}: {passed} passed in {run.seconds:.0f} s")
    if run.tests(FAILED) or not all(counts.values()):
        print(run.output, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
