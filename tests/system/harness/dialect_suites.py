"""How to run SQLAlchemy's and Alembic's suites for dialects, and how to read their report."""

import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from harness.processes import ROOT

SUITES = ("sqlalchemy", "alembic")
PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
SCHEMAS = "CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2"
# Some tests are numbered in the order of a set.
ENVIRONMENT = {"PYTHONHASHSEED": "0"}
# Any other status of pytest's means that the tests did not all run, or that there were none.
RAN_TO_THE_END = (0, 1)
_FOLDER = ROOT / "tests/drivers/sqlalchemy/suites"


def python_arguments(suites: Sequence[str], url: str, report: Path) -> list[str]:
    """Alembic's tests write into the current folder."""
    files = (str(_FOLDER / f"test_{suite}.py") for suite in sorted(suites))
    return ["-m", "pytest", *files, f"--dburi={url}", f"--junit-xml={report}"]


def read_report(report: Path) -> dict[str, tuple[str, str]]:
    """Each test's outcome and what was said of it.

    A test is named like sqlalchemy::JSONTest::test_round_trip_data1, whichever the driver.
    """
    found: dict[str, tuple[str, str]] = {}
    for case in ElementTree.parse(report).iter("testcase"):
        place = re.sub(r"_postgresql\+\w+$", "", case.attrib["classname"])
        test = f"{place.removeprefix('test_').replace('.', '::')}::{case.attrib['name']}"
        # A test whose teardown fails as well is reported twice.
        if test in found and found[test][0] == FAILED:
            continue
        kinds = {child.tag for child in case}
        message = "\n".join(child.get("message", "") for child in case)
        if kinds & {"failure", "error"}:
            found[test] = FAILED, message
        else:
            found[test] = SKIPPED if "skipped" in kinds else PASSED, message
    return found
