"""PostgreSQL's regression SQL, one file at a time, by pg_regress. Each file is a test."""

import re
import shutil
import tempfile
from pathlib import Path

from judging import TOOLS, Judge, Results, Trial, passed_if, run_logged
from targets import Setup

# They need only test_setup, and their output does not depend on timing.
_QUICK = ("text", "interval", "errors", "copy2", "copyselect", "transactions", "prepare")
# What pg_regress sets on a database that it creates itself.
_DEFAULTS = {
    "lc_messages": "C",
    "lc_monetary": "C",
    "lc_numeric": "C",
    "lc_time": "C",
    "bytea_output": "hex",
    "timezone_abbreviations": "Default",
}
_VERDICT = re.compile(
    # Up to PostgreSQL 15, and from 16 on.
    r"^(?:test| {4}) (?P<name>\S+) +\.\.\. (?P<verdict>ok|FAILED|failed)"
    r"|^(?P<tap>ok|not ok) \d+ +[-+] (?P<tap_name>\S+)",
    re.MULTILINE,
)


def _differences(folder: Path) -> dict[str, str]:
    path = folder / "regression.diffs"
    text = path.read_text(errors="replace") if path.exists() else ""
    parts = re.split(r"^diff .*/(\S+)\.out\n.*\n.*\n", text, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def _run(trial: Trial) -> Results:
    programs = trial.target.postgres.programs
    libraries = programs.parent / "lib"
    chosen = trial.only or (_QUICK if trial.quick else [])
    log = trial.folder / "log"
    # PostgreSQL reads and writes files here, and its account may be unable to enter the checkout.
    with tempfile.TemporaryDirectory(prefix="pgkeel-check-") as name:
        folder = Path(name)
        shutil.copytree(TOOLS / "postgres-tests/regress", folder, dirs_exist_ok=True)
        folder.chmod(0o755)
        (folder / "results").mkdir()
        (folder / "results").chmod(0o777)
        for library in ("autoinc.so", "refint.so"):
            shutil.copy(libraries / library, folder)
        command: list[str | Path] = [
            libraries / "pgxs/src/test/regress/pg_regress",
            "--use-existing",
            "--max-connections=1",
            f"--dbname={trial.target.database}",
            f"--bindir={programs}",
            f"--dlpath={folder}",
            *(["test_setup", *chosen] if chosen else ["--schedule=parallel_schedule"]),
        ]
        status = run_logged(command, trial.target.env, log, 1800, folder)
        assert status in (0, 1), log.read_text()
        differences = _differences(folder)
    results = {}
    for found in _VERDICT.finditer(log.read_text()):
        test = found["name"] or found["tap_name"]
        passed = (found["verdict"] or found["tap"]) == "ok"
        results[test] = passed_if(passed, differences.get(test, ""))
    return results


JUDGE = Judge(
    _run,
    Setup(
        database="regression",
        create_options="TEMPLATE template0",
        sql=[f"ALTER DATABASE regression SET {k} = '{v}'" for k, v in _DEFAULTS.items()],
        postgres_settings=["max_prepared_transactions=2"],
        pool_size=10,
    ),
    quick=True,
    may_fail_direct=True,
)
