"""Child processes that end with the check."""

import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[3]
Command = Sequence[str | Path]
Environment = Mapping[str, str]
T = TypeVar("T")


def environment(extra: Environment | None) -> dict[str, str]:
    """Ours, without what would point a program at some other service, database or collector."""
    foreign = ("PG", "POOL_", "DATABASE_URL", "OTEL_")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return {**kept, "no_proxy": "localhost,127.0.0.1", **(extra or {})}


def attempt(
    command: Command, env: Environment | None = None, cwd: Path = Path("/")
) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        env=environment(env),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )


def run(command: Command, env: Environment | None = None, cwd: Path = Path("/")) -> str:
    """The standard output of a command that must succeed."""
    result = attempt(command, env, cwd)
    assert result.returncode == 0, f"{command} failed:\n{result.stdout}{result.stderr}"
    return result.stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    log_file: Path

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def wait_for(self, what: str, find: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + 120
        while not (found := find()):
            code = self.process.poll()
            assert code is None, f"Exited with {code} before {what}:\n{self.log}"
            assert time.monotonic() < deadline, f"Gave up waiting for {what}:\n{self.log}"
            time.sleep(0.05)
        return found


@contextmanager
def daemon(
    command: Command,
    env: Environment | None = None,
    stop: signal.Signals = signal.SIGTERM,
    user: Sequence[str] = (),
) -> Iterator[Daemon]:
    """`user` holds options of setpriv."""
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            ["setpriv", *user, "--pdeathsig", stop.name, *command],
            env=environment(env),
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        try:
            yield Daemon(process, Path(log.name))
        finally:
            process.send_signal(stop)
            try:
                process.wait(timeout=60)
            finally:
                process.kill()
