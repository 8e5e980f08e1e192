"""A private PostgreSQL, which is gone afterwards."""

import os
import pwd
import secrets
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.processes import attempt, daemon, free_port, run


@dataclass
class Postgres:
    programs: Path
    port: int
    password: str

    @property
    def url(self) -> str:
        return f"postgresql://app:{self.password}@127.0.0.1:{self.port}/postgres"

    @property
    def url_without_password(self) -> str:
        return f"postgresql://app@127.0.0.1:{self.port}/postgres"

    def query(self, sql: str) -> list[str]:
        return run([self.programs / "psql", "-XqAt", "-c", sql, self.url]).splitlines()


def _hand_over(folder: Path) -> list[str]:
    """PostgreSQL refuses root. Gives the folder away, and returns setpriv's options to match."""
    if os.geteuid() != 0:
        return []
    account = pwd.getpwnam("nobody")
    os.chown(folder, account.pw_uid, account.pw_gid)
    return [f"--reuid={account.pw_uid}", f"--regid={account.pw_gid}", "--clear-groups"]


@contextmanager
def private_postgres(*settings: str) -> Iterator[Postgres]:
    """Each setting is name=value."""
    programs = Path(os.environ["PGKEEL_TEST_POSTGRES_BIN"])
    postgres = Postgres(programs, free_port(), secrets.token_hex())
    locale = {"LC_ALL": "C.UTF-8"}
    with tempfile.TemporaryDirectory(prefix="pgkeel-check-") as name:
        folder = Path(name)
        user = _hand_over(folder)
        password, data = folder / "password", folder / "data"
        password.write_text(postgres.password)
        password.chmod(0o644)
        options = ["--no-sync", "--username=app", "--auth=scram-sha-256", f"--pwfile={password}"]
        run(["setpriv", *user, programs / "initdb", *options, data], locale)

        address = ["-h", "127.0.0.1", "-p", str(postgres.port)]
        command = [str(programs / "postgres"), "-F", "-D", str(data), "-k", "", *address]
        command += [f"--{setting}" for setting in settings]
        with daemon(command, locale, signal.SIGINT, user) as process:
            process.wait_for(
                "PostgreSQL", lambda: attempt([programs / "pg_isready", *address]).returncode == 0
            )
            yield postgres
