"""node-postgres, in programs/node."""

from judging import TOOLS, Judge, Results, Trial, run_tap
from targets import Setup


def _run(trial: Trial) -> Results:
    chosen = [f"--test-name-pattern={test}" for test in trial.only]
    program = str(TOOLS / "node-postgres/judge.js")
    results = run_tap(
        ["node", "--test-reporter=tap", *chosen, program], trial.target.env, trial, 300
    )
    return {test: result for test, result in results.items() if "# SKIP" not in test}


JUDGE = Judge(_run, Setup(pool_size=12), quick=True)
