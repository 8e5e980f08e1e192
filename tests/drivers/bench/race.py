"""The part `drivers` of scripts/bench: each driver beside its usual rival through PgBouncer."""

import argparse
import os
import statistics
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from contenders import Contender, Sample, Work, contender
from report import Report
from stage import Stage, set_stage

WORKS = {"select_1": Work("select"), "select_64": Work("select", 64), "fetch": Work("fetch")}
TARGETS = {"go_select_64": 0.6, "python_fetch": 0.6}
WARM_UP_SECONDS = 0.5

Entries = Iterator[AbstractContextManager[Contender]]


@dataclass
class Schedule:
    rounds: int
    seconds: float


def go_entries(stage: Stage, program: str) -> Entries:
    yield contender("pgkeel", [program, "pgkeel"], stage.pgkeel)
    for mode in (
        "simple_protocol",
        "cache_statement" if stage.pgbouncer_prepares else "cache_describe",
    ):
        option = f"&default_query_exec_mode={mode}"
        yield contender(f"pgx, {mode}", [program, "pgx"], stage.pgbouncer, option)


def python_entries(stage: Stage) -> Entries:
    program = [sys.executable, str(Path(__file__).with_name("caller.py"))]
    yield contender("pgkeel", [*program, "pgkeel"], stage.pgkeel)
    options = [] if stage.pgbouncer_prepares else ["unprepared"]
    yield contender("psycopg", [*program, "psycopg"], stage.pgbouncer, "", *options)


def race(
    name: str, work: Work, contenders: Sequence[Contender], schedule: Schedule, report: Report
) -> None:
    """The first contender is pgkeel's. Of the others, the fastest counts."""
    for each in contenders:
        each.take_turn(work, WARM_UP_SECONDS)
    rounds: dict[str, list[Sample]] = {each.name: [] for each in contenders}
    for number in range(schedule.rounds):
        first = number % len(contenders)
        for each in (*contenders[first:], *contenders[:first]):
            rounds[each.name].append(each.take_turn(work, schedule.seconds))
    report.add_rounds(name, rounds)

    ours, *rivals = rounds.values()
    rival = max(rivals, key=lambda samples: statistics.median(s["per_second"] for s in samples))
    pairs = list(zip(ours, rival, strict=True))
    report.add_ratio(name, [a["per_second"] / b["per_second"] for a, b in pairs], TARGETS.get(name))
    report.add_ratio(f"{name}_by_cpu", [b["cpu_us"] / a["cpu_us"] for a, b in pairs])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench drivers", allow_abbrev=False)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--tls", action="store_true")
    parser.add_argument("--json", type=Path, metavar="FILE")
    parser.add_argument("--go-caller", required=True, help=argparse.SUPPRESS)
    parser.add_argument("--keep-json", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.json:
        try:
            options.json.open("a").close()  # finds a bad path now, and keeps the old figures
        except OSError as error:
            parser.error(str(error))
    schedule = Schedule(3, 1) if options.quick else Schedule(7, 1.5)

    with set_stage(options.tls) as stage:
        report = Report(
            {
                **stage.versions,
                "psycopg": version("psycopg"),
                "cores": str(os.cpu_count()),
                "rounds": f"{schedule.rounds} of {schedule.seconds} s",
                "tls": "on" if options.tls else "off",
            }
        )
        languages = {"go": go_entries(stage, options.go_caller), "python": python_entries(stage)}
        for language, entries in languages.items():
            with ExitStack() as stack:
                contenders = [stack.enter_context(entry) for entry in entries]
                for name, work in WORKS.items():
                    race(f"{language}_{name}", work, contenders, schedule, report)
    print("\nMissed targets:", *report.missed or ["none"])
    if options.json:
        report.write(options.json, options.keep_json)


if __name__ == "__main__":
    main()
