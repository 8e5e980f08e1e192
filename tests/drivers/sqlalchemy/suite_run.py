"""One run of SQLAlchemy's and Alembic's suites, with one driver, on a cluster of its own."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from harness.postgres import private_postgres
from harness.server import serve

SUITES = ("sqlalchemy", "alembic")
PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
FOLDER = Path(__file__).resolve().parent / "suites"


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
        postgres.query("CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2")
        if driver.startswith("psycopg"):
            yield postgres.url.replace("postgresql:", f"postgresql+{driver}:")
        else:
            with serve({"DATABASE_URL": postgres.url}) as server:
                yield f"postgresql+{driver}://{server.address}"


def _read_outcomes(report: Path) -> dict[str, str]:
    outcomes: dict[str, str] = {}
    for case in ElementTree.parse(report).iter("testcase"):
        place = re.sub(r"_postgresql\+\w+$", "", case.attrib["classname"])
        test = f"{place.removeprefix('test_').replace('.', '::')}::{case.attrib['name']}"
        kinds = {child.tag for child in case}
        # A test whose teardown fails as well is reported twice.
        if kinds & {"failure", "error"} or outcomes.get(test) == FAILED:
            outcomes[test] = FAILED
        else:
            outcomes[test] = SKIPPED if "skipped" in kinds else PASSED
    return outcomes


def run_suites(driver: str, options: Sequence[str] = ()) -> Run:
    """`driver` is what follows `postgresql+` in a URL, and `options` are pytest's."""
    # Alembic's tests write into the current folder.
    with _database(driver) as url, tempfile.TemporaryDirectory(prefix="pgkeel-suites-") as folder:
        report = Path(folder) / "report.xml"
        arguments = [str(FOLDER), f"--dburi={url}", f"--junit-xml={report}", *options]
        started = time.monotonic()
        pytest = subprocess.run(
            [sys.executable, "-m", "pytest", *arguments],
            cwd=folder,
            # Some tests are numbered in the order of a set.
            env={**os.environ, "PYTHONHASHSEED": "0"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=3600,
            check=False,
        )
        seconds = time.monotonic() - started
        # Any other status means that the tests did not all run, or that there were none.
        if pytest.returncode not in (0, 1) or not report.exists():
            sys.exit(f"{pytest.stdout}\nWith {driver}, pytest exited with {pytest.returncode}.")
        return Run(_read_outcomes(report), seconds, pytest.stdout)
