"""PostgreSQL's tests of libpq's pipeline mode, and the messages that each of them exchanges."""

import difflib

from harness.processes import run
from judging import TOOLS, Judge, Results, Trial, passed_if, run_logged

_SOURCE = TOOLS / "postgres-tests/libpq_pipeline"
_PROGRAM = _SOURCE / "libpq_pipeline"


def _run(trial: Trial) -> Results:
    results = {}
    tests = run([_PROGRAM, "tests"]).split()
    if trial.quick:
        tests.remove("uniqviol")  # it sends until the socket is full, which can take seconds
    for test in trial.only or tests:
        log, trace = trial.folder / f"{test}.log", trial.folder / f"{test}.trace"
        # PostgreSQL has a trace of each test whose messages do not depend on timing.
        expected = _SOURCE / "traces" / trace.name
        tracing = ["-t", str(trace)] if expected.exists() else []
        command = [str(_PROGRAM), "-r", "700", *tracing, test, trial.target.url]
        status = run_logged(command, {}, log, 120)
        results[test] = passed_if(status == 0, log.read_text(errors="replace")[-1000:])
        if tracing:
            lines = (path.read_text().splitlines(keepends=True) for path in (expected, trace))
            difference = "".join(difflib.unified_diff(next(lines), next(lines)))
            results[f"{test}, its trace"] = passed_if(not difference, difference)
    return results


JUDGE = Judge(_run, quick=True)
