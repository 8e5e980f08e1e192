"""dbapi-compliance, on pgkeel and on psycopg with a direct connection."""

import unittest
from types import ModuleType

import dbapi20  # type: ignore[import-untyped]
import psycopg
import pytest

import pgkeel
from harness.postgres import Postgres


def run_suite(driver: ModuleType, url: str) -> tuple[int, dict[str, str]]:
    """The number of tests, and the traceback of each that did not pass. None is overridden."""
    case = type("Case", (dbapi20.DatabaseAPI20Test,), {"driver": driver, "connect_args": (url,)})
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(case).run(result)
    missed = result.errors + result.failures + result.skipped
    return result.testsRun, {test.id().rpartition(".")[2]: why for test, why in missed}


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the suite leaves connections open
def test_passes_all_that_psycopg_passes(
    url: str, postgres: Postgres, capsys: pytest.CaptureFixture[str]
) -> None:
    total, direct = run_suite(psycopg, postgres.url)
    _, ours = run_suite(pgkeel, url)
    with capsys.disabled():
        print(
            f"\ndbapi-compliance: of {total} tests, psycopg passes {total - len(direct)} and "
            f"pgkeel {total - len(ours)}"
        )
    assert total == 36
    assert {name: why for name, why in ours.items() if name not in direct} == {}
    # The first two only raise NotImplementedError, for a driver to replace; test_cursors.py does.
    # The third wants a second close() to fail.
    assert set(ours) == {"test_nextset", "test_setoutputsize", "test_non_idempotent_close"}
