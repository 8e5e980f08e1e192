"""Runs suites and tools that others wrote: on a direct connection, through pgkeel's PostgreSQL port
in both of its modes, and through PgBouncer in transaction mode. Fails if a test passes direct and
not through the port, unless tests/outside/differences gives a reason.

Each run has a private PostgreSQL, and leaves its output in .cache/outside. The server is
build/bin/pgkeel-server, or $PGKEEL_TEST_SERVER. PgBouncer is Debian 13's, or
$PGKEEL_TEST_PGBOUNCER.
"""

import argparse
import importlib
import json
import shutil
import signal
import sys
import textwrap
import time
import traceback
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from differences import differences_of, is_listed
from harness.processes import ROOT
from judging import HERE, Judge, Outcome, Result, Results, Trial
from targets import DIRECT, PGBOUNCER, PORTS, TARGETS, pgbouncer_version, start

NAMES = sorted(path.stem for path in (HERE / "judges").glob("*.sh"))
MISSING = Result(Outcome.FAILED, "It did not run.")


def load(name: str) -> Judge:
    judge: Judge = importlib.import_module(f"judges.{name}").JUDGE
    return judge


@dataclass
class Options:
    judges: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    only: list[str] = field(default_factory=list)
    quick: bool = False
    list_judges: bool = False

    def folder(self, judge: str, target: str) -> Path:
        extent = "only" if self.only else "quick" if self.quick else "full"
        return ROOT / ".cache/outside" / extent / judge / target


def parse_options() -> Options:
    parser = argparse.ArgumentParser(
        "scripts/try-port", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("judges", nargs="*", default=[], metavar="JUDGE", help=", ".join(NAMES))
    add("--quick", action="store_true", help="the part that CI runs, without PgBouncer")
    targets = f"{', '.join(TARGETS)}; the rest are read from their last run"
    add("--target", action="append", dest="targets", choices=TARGETS, metavar="T", help=targets)
    add("--only", action="append", metavar="TEST", help="only this test of one judge")
    add("--list", action="store_true", dest="list_judges", help="print the judges that would run")
    options = parser.parse_args(namespace=Options())
    for name in options.judges:
        if name not in NAMES:
            parser.error(f"{name} is not one of {', '.join(NAMES)}")
        if options.quick and not load(name).quick:
            parser.error(f"{name} has no part in --quick")
    if options.only and len(options.judges) != 1:
        parser.error("--only needs exactly one judge")
    if not options.judges:
        options.judges = [name for name in NAMES if not options.quick or load(name).quick]
    if not options.targets:
        options.targets = [DIRECT, *PORTS] if options.quick else list(TARGETS)
    return options


def try_target(judge: Judge, target_name: str, options: Options, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with start(target_name, judge.setup, folder / "pooler.log") as target:
        results = judge.run(Trial(target, options.quick, options.only, folder))
    saved = {test: [result.outcome, result.detail] for test, result in results.items()}
    (folder / "results.json").write_text(json.dumps(saved, indent=1))


def read_results(folder: Path) -> Results:
    saved = json.loads((folder / "results.json").read_text())
    return {test: Result(Outcome(outcome), detail) for test, (outcome, detail) in saved.items()}


def describe(where: str, test: str, result: Result) -> str:
    detail = "\n".join(line[:200] for line in result.detail.strip().splitlines()[:20])
    return f"{where}: {test} {result.outcome}\n{textwrap.indent(detail, '    ')}".rstrip()


def compare(name: str, judge: Judge, runs: dict[str, Results]) -> tuple[list[list[str]], list[str]]:
    """The table's rows, and the faults."""
    rows, faults, differences = [], [], differences_of(name)
    if DIRECT in judge.targets and DIRECT not in runs:
        return [], [f"{name}: there is no direct run to compare with"]
    for target, results in runs.items():
        where = f"{name}, {target}"
        if DIRECT in runs:
            due = [test for test, each in runs[DIRECT].items() if each.outcome == Outcome.PASSED]
        else:
            due = list(results)
        lost = [test for test in due if results.get(test, MISSING).outcome != Outcome.PASSED]
        outputs = {test: results.get(test, MISSING).detail for test in lost}
        listed = {test for test in lost if is_listed(differences, target, test, outputs[test])}
        counts = Counter(result.outcome for result in results.values())
        cells = [name, target, *(counts[outcome] for outcome in Outcome)]
        cells += [len(lost) if target != DIRECT else "", len(listed) if target in PORTS else ""]
        rows.append([str(cell) for cell in cells])

        if target != PGBOUNCER and counts[Outcome.PASSED] == 0:
            faults.append(f"{where}: no test passed")
        if target == DIRECT and not judge.may_fail_direct:
            lost = [test for test, each in results.items() if each.outcome == Outcome.FAILED]
        if target != PGBOUNCER:
            unlisted = (test for test in lost if test not in listed)
            faults += [describe(where, test, results.get(test, MISSING)) for test in unlisted]
    return rows, faults


def print_table(rows: Sequence[Sequence[str]]) -> None:
    rows = [["judge", "target", *Outcome, "pass only direct", "of those, listed"], *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        aligned = zip(row, "<<>>>>>", widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in aligned).rstrip())


def main() -> int:
    options = parse_options()
    if options.list_judges:
        print(*options.judges)
        return 0
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rows, faults = [], []
    for name in options.judges:
        judge, runs = load(name), {}
        for target in (each for each in TARGETS if each in judge.targets):
            folder = options.folder(name, target)
            if target in options.targets:
                started = time.monotonic()
                try:
                    try_target(judge, target, options, folder)
                except Exception:
                    faults.append(f"{name}, {target}: {traceback.format_exc()}")
                print(f"{name}, {target}: {time.monotonic() - started:.0f} s", flush=True)
            if (folder / "results.json").exists():
                runs[target] = read_results(folder)
        new_rows, new_faults = compare(name, judge, runs)
        rows += new_rows
        faults += new_faults
    print(*faults, "", sep="\n")
    print_table(rows)
    if PGBOUNCER in options.targets:
        print(f"PgBouncer is {pgbouncer_version()}.")
    if faults:
        print(f"Faults: {len(faults)}. The output is in .cache/outside.", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
