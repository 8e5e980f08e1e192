"""One run of SQLAlchemy's and Alembic's suites, with one driver, on a cluster of its own."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.dialect_suites import (
    ENVIRONMENT,
    RAN_TO_THE_END,
    SCHEMAS,
    SUITES,
    python_arguments,
    read_report,
)
from harness.postgres import private_postgres
from harness.server import serve


@dataclass
class Run:
    # By test, named like sqlalchemy::JSONTest::test_round_trip_data1 whichever the driver.
    outcomes: dict[str, str]
    seconds: float
    output: str

    def tests(self, outcome: str, suite: str | None = None) -> set[str]:
        prefix = f"{suite}::" if suite else ""
        return {
            test
            for test, found in self.outcomes.items()
            if found == outcome and test.startswith(prefix)
        }


@contextmanager
def _database(driver: str) -> Iterator[str]:
    with private_postgres() as postgres:
        postgres.query(SCHEMAS)
        if driver.startswith("psycopg"):
            yield postgres.url.replace("postgresql:", f"postgresql+{driver}:")
        else:
            with serve({"DATABASE_URL": postgres.url}) as server:
                yield f"postgresql+{driver}://{server.address}"


def run_suites(driver: str, options: Sequence[str] = ()) -> Run:
    """`driver` is what follows `postgresql+` in a URL, and `options` are pytest's."""
    with _database(driver) as url, tempfile.TemporaryDirectory(prefix="pgkeel-suites-") as folder:
        report = Path(folder) / "report.xml"
        started = time.monotonic()
        pytest = subprocess.run(
            [sys.executable, *python_arguments(SUITES, url, report), *options],
            cwd=folder,
            env={**os.environ, **ENVIRONMENT},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=3600,
            check=False,
        )
        seconds = time.monotonic() - started
        if pytest.returncode not in RAN_TO_THE_END or not report.exists():
            sys.exit(f"{pytest.stdout}\nWith {driver}, pytest exited with {pytest.returncode}.")
        outcomes = {test: outcome for test, (outcome, _) in read_report(report).items()}
        return Run(outcomes, seconds, pytest.stdout)
