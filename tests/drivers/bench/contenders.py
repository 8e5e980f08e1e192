"""A driver in a process of its own, and what one of its turns costs.

The process is started with the driver's name, a URL and the number of accounts. It reads lines of
`select CALLERS SECONDS` or `fetch 1 0`, and answers each with `COUNT SECONDS`. It exits if an
answer from the database is wrong.
"""

import os
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from stage import ACCOUNTS, Route

Sample = dict[str, float]


@dataclass(frozen=True)
class Work:
    verb: str
    callers: int = 1


def cpu_seconds(pid: int) -> float:
    """Of the process and its children, living or not."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    seconds = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
    for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
        with suppress(FileNotFoundError, ProcessLookupError):
            seconds += cpu_seconds(int(child))
    return seconds


@dataclass
class Contender:
    name: str
    process: subprocess.Popen[str]
    route: Route

    def take_turn(self, work: Work, seconds: float) -> Sample:
        """The CPU times are for one call, or for one row of a fetch."""
        assert self.process.stdin and self.process.stdout
        pids = {"client": self.process.pid, **self.route.pids}
        before = {part: cpu_seconds(pid) for part, pid in pids.items()}
        print(work.verb, work.callers, seconds, file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise SystemExit(f"The benchmark failed: {self.name} gave up.")
        count, elapsed = map(float, answer.split())
        cpu = {
            f"{part}_cpu_us": (cpu_seconds(pid) - before[part]) * 1e6 / count
            for part, pid in pids.items()
        }
        return {"per_second": count / elapsed, "cpu_us": sum(cpu.values()), **cpu}


@contextmanager
def contender(
    name: str, program: Sequence[str], route: Route, url_options: str = "", *options: str
) -> Iterator[Contender]:
    """`program` ends with the driver's name."""
    command = [*program, route.url + url_options, str(ACCOUNTS), *options]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PG")}
    with subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            yield Contender(name, process, route)
        finally:
            process.kill()
