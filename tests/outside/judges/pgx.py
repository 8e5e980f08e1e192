"""The tests of pgx, the Go driver. A test's subtests count with it. Names are PACKAGE.TEST."""

import re
from collections.abc import Sequence

from harness.processes import run
from judging import TOOLS, Judge, Outcome, Result, Results, Trial, run_logged
from targets import Setup

_SOURCE = TOOLS / "pgx"
_PACKAGES = ("pgconn", "pgx", "stdlib", "pgxpool", "pgtype")
_OUTCOMES = {"PASS": Outcome.PASSED, "FAIL": Outcome.FAILED, "SKIP": Outcome.SKIPPED}


def _output_by_test(log: str) -> dict[str, str]:
    parts = re.split(r"^(?:=== [A-Z]+ +|--- [A-Z]+: )([^/\s]+).*\n", log, flags=re.MULTILINE)
    output: dict[str, str] = {}
    for test, text in zip(parts[1::2], parts[2::2], strict=True):
        output[test] = output.get(test, "") + text
    return output


def _run_together(trial: Trial, package: str, tests: Sequence[str], seconds: int) -> Results:
    url = f"{trial.target.url}?sslmode=disable"
    env = {"PGX_TEST_DATABASE": url, "PGX_TEST_TCP_CONN_STRING": url}
    command = [str(_SOURCE / f"programs/{package}.test"), "-test.v", "-test.parallel=4"]
    command += [f"-test.timeout={seconds}s", f"-test.run=^({'|'.join(tests)})$"]
    path = trial.folder / f"{package}.{tests[0] if len(tests) == 1 else 'all'}.log"
    run_logged(command, env, path, seconds + 10, _SOURCE / ("" if package == "pgx" else package))
    log = path.read_text(errors="replace")
    output = _output_by_test(log)
    return {
        test: Result(_OUTCOMES[verdict], "" if verdict == "PASS" else output[test][:4000])
        for verdict, test in re.findall(r"^--- (PASS|FAIL|SKIP): (\S+)", log, re.MULTILINE)
    }


def _run(trial: Trial) -> Results:
    results = {}
    for package in _PACKAGES:
        tests = run([_SOURCE / f"programs/{package}.test", "-test.list=^Test"]).split()
        tests = [test for test in tests if not trial.only or f"{package}.{test}" in trial.only]
        found = _run_together(trial, package, tests, 400) if tests else {}
        for test in tests:
            # A test that panics or hangs takes the unfinished ones with it.
            if test not in found:
                found |= _run_together(trial, package, [test], 130)
            results[f"{package}.{test}"] = found.get(test, Result(Outcome.FAILED, "It hung."))
    return results


JUDGE = Judge(
    _run,
    Setup(
        database="pgx_test",
        # What the tests expect to find. The second role's name is a test of quoting.
        sql=[
            "CREATE EXTENSION hstore; CREATE EXTENSION ltree; CREATE DOMAIN uint64 AS numeric(20)",
            "DO $$ BEGIN CREATE ROLE postgres; EXCEPTION WHEN duplicate_object THEN END $$",
            r'''CREATE ROLE " tricky, ' } "" \\ test user "''',
        ],
        pool_size=100,
    ),
    may_fail_direct=True,
)
