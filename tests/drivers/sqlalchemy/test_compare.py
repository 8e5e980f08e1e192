"""The comparison with psycopg must notice each way of losing a test."""

import pytest

from harness.dialect_suites import FAILED, PASSED, SKIPPED

from compare import differences
from suite_run import Run

TEST = "sqlalchemy::SomeTest::test_it"


def run_where(outcome: str | None) -> Run:
    others = {"sqlalchemy::A::test": PASSED, "alembic::B::test": PASSED}
    return Run(others | ({TEST: outcome} if outcome else {}), 0, "")


@pytest.mark.parametrize("outcome", [FAILED, SKIPPED, None])
def test_a_lost_test_needs_an_exception(outcome: str | None) -> None:
    (found,) = differences(run_where(PASSED), run_where(outcome), {})
    assert TEST in found
    assert differences(run_where(PASSED), run_where(outcome), {TEST: "A reason."}) == []


def test_what_psycopg_fails_is_not_required() -> None:
    assert differences(run_where(FAILED), run_where(FAILED), {}) == []


def test_an_exception_that_is_not_needed_is_refused() -> None:
    (found,) = differences(run_where(PASSED), run_where(PASSED), {TEST: "A reason."})
    assert "take it out" in found


def test_an_empty_baseline_is_refused() -> None:
    assert differences(Run({}, 0, ""), run_where(PASSED), {})
