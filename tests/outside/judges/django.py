"""Django's tests of its database layer, on psycopg. --only takes Django's labels."""

import json

from judging import HERE, TOOLS, Judge, Outcome, Result, Results, Trial, run_logged
from python_suites import KEEP_BYTECODE, PYTHON
from targets import Setup, Target, start

SOURCE = TOOLS / "django"
SETUP = Setup()
LABELS = (
    "aggregation",
    "async",
    "backends",
    "basic",
    "bulk_create",
    "constraints",
    "db_utils",
    "delete_regress",
    "expressions",
    "get_or_create",
    "indexes",
    "inspectdb",
    "introspection",
    "migrations.test_executor",
    "migrations.test_multidb",
    "migrations.test_operations",
    "postgres_tests",
    "queries",
    "raw_query",
    "schema",
    "select_for_update",
    "timezones",
    "transaction_hooks",
    "transactions",
)


def _database(target: Target) -> dict[str, object]:
    return {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": target.host,
        "PORT": target.port,
        "USER": target.user,
        "PASSWORD": target.password,
        "NAME": target.database,
        "TEST": {"NAME": target.database},
    }


def run(trial: Trial) -> Results:
    report, log = trial.folder / "report.json", trial.folder / "runtests.log"
    command = [str(PYTHON), "runtests.py", "--settings=django_settings", "--verbosity=2"]
    command += ["--noinput", "--keepdb", "--parallel=1", *(trial.only or LABELS)]
    # The suite needs two databases, and a pgkeel serves one. The second has its own cluster.
    with start(trial.target.name, SETUP, trial.folder / "other-pooler.log") as other:
        databases = {"default": _database(trial.target), "other": _database(other)}
        env = {
            **KEEP_BYTECODE,
            "PYTHONPATH": f"{SOURCE}:{HERE / 'python_suites/inside_django'}",
            "JUDGE_DATABASES": json.dumps(databases),
            "JUDGE_REPORT": str(report),
        }
        status = run_logged(command, env, log, timeout=3600, cwd=SOURCE / "tests")
    assert report.exists(), f"runtests.py exited with {status} and no report; see {log}"
    return {
        test: Result(Outcome(outcome), detail)
        for test, (outcome, detail) in json.loads(report.read_text()).items()
    }


JUDGE = Judge(run, SETUP)
