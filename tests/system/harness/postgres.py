"""A private PostgreSQL, which is gone afterwards."""

import os
import pwd
import secrets
import signal
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.processes import Command, Daemon, attempt, daemon, free_port, run

_GERMAN = "de_DE.UTF-8"
_PRODUCTION_SQL = """
    CREATE ROLE app LOGIN PASSWORD '{password}';
    CREATE ROLE anon;
    ALTER DATABASE postgres OWNER TO app;
    ALTER DATABASE postgres SET DateStyle = 'German, DMY';
    ALTER DATABASE postgres SET TimeZone = 'Europe/Berlin';
    ALTER DATABASE postgres SET IntervalStyle = 'iso_8601';
    ALTER DATABASE postgres SET extra_float_digits = 0;
    ALTER DATABASE postgres SET bytea_output = 'escape';
    ALTER SCHEMA public OWNER TO app;
    REVOKE CREATE ON SCHEMA public FROM PUBLIC;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres, app GRANT ALL ON TABLES TO app, anon;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres, app GRANT ALL ON SEQUENCES TO app, anon;
    ALTER DEFAULT PRIVILEGES FOR ROLE postgres GRANT ALL ON SCHEMAS TO app
"""


@dataclass
class Postgres:
    programs: Path
    port: int
    password: str
    superuser: str

    @property
    def url(self) -> str:
        return f"postgresql://app:{self.password}@127.0.0.1:{self.port}/postgres"

    @property
    def url_without_password(self) -> str:
        return f"postgresql://app@127.0.0.1:{self.port}/postgres"

    @property
    def superuser_url(self) -> str:
        return self.url.replace("//app:", f"//{self.superuser}:")

    def query(self, sql: str) -> list[str]:
        return self._psql(sql, self.url)

    def administer(self, sql: str) -> list[str]:
        return self._psql(sql, self.superuser_url)

    def _psql(self, sql: str, url: str) -> list[str]:
        return run([self.programs / "psql", "-XqAt", "-c", sql, url]).splitlines()


def _hand_over(folder: Path) -> list[str]:
    """PostgreSQL refuses root. Gives the folder away, and returns setpriv's options to match."""
    if os.geteuid() != 0:
        return []
    account = pwd.getpwnam("nobody")
    os.chown(folder, account.pw_uid, account.pw_gid)
    return [f"--reuid={account.pw_uid}", f"--regid={account.pw_gid}", "--clear-groups"]


def _is_production() -> bool:
    shape = os.environ.get("PGKEEL_TEST_SHAPE") or "plain"
    assert shape in ("plain", "production"), f"PGKEEL_TEST_SHAPE cannot be {shape}"
    return shape == "production"


@dataclass
class _Host:
    """Runs PostgreSQL's programs, with their files in one folder."""

    programs: Path
    folder: Path
    user: list[str]
    env: dict[str, str]

    def run(self, *command: str | Path) -> None:
        run(["setpriv", *self.user, *command], self.env)

    @contextmanager
    def start(self, data: str, port: int, settings: Sequence[str]) -> Iterator[Daemon]:
        address = ["-h", "127.0.0.1", "-p", str(port)]
        command = [str(self.programs / "postgres"), "-F", "-D", str(self.folder / data), "-k", ""]
        command += [*address, *(f"--{setting}" for setting in settings)]
        is_ready: Command = [self.programs / "pg_isready", *address]
        with daemon(command, self.env, signal.SIGINT, self.user) as process:
            process.wait_for("PostgreSQL", lambda: attempt(is_ready).returncode == 0)
            yield process


@contextmanager
def _as_in_production(host: _Host, postgres: Postgres, settings: Sequence[str]) -> Iterator[None]:
    """The shape of tests/support/production_shape.h."""
    postgres.administer(_PRODUCTION_SQL.format(password=postgres.password))
    copy: Command = [
        "--write-recovery-conf",
        "--checkpoint=fast",
        "--no-sync",
        "-D",
        host.folder / "standby",
    ]
    host.run(host.programs / "pg_basebackup", *copy, "-d", postgres.superuser_url)
    with host.start("standby", free_port(), settings) as standby:
        postgres.administer("ALTER SYSTEM SET synchronous_standby_names = '*'")
        postgres.administer("SELECT pg_reload_conf()")
        # Backends wait only once the checkpointer has read the setting, between two checkpoints.
        synchronous = "CHECKPOINT; CHECKPOINT; SELECT sync_state FROM pg_stat_replication"
        standby.wait_for("it was synchronous", lambda: postgres.administer(synchronous) == ["sync"])
        yield


@contextmanager
def private_postgres(*settings: str) -> Iterator[Postgres]:
    """Each setting is name=value. PGKEEL_TEST_SHAPE=production gives it that shape."""
    programs, production = Path(os.environ["PGKEEL_TEST_POSTGRES_BIN"]), _is_production()
    superuser = "postgres" if production else "app"
    postgres = Postgres(programs, free_port(), secrets.token_hex(), superuser)
    with tempfile.TemporaryDirectory(prefix="pgkeel-check-") as name, ExitStack() as running:
        folder = Path(name)
        host = _Host(programs, folder, _hand_over(folder), {"LC_ALL": "C.UTF-8"})
        password = folder / "password"
        password.write_text(postgres.password)
        password.chmod(0o644)
        login = [f"--username={superuser}", "--auth=scram-sha-256", f"--pwfile={password}"]
        host.run(programs / "initdb", "--no-sync", *login, folder / "data")
        if production:
            # Given a path rather than a name, localedef leaves the system's archive alone.
            host.run("localedef", "--inputfile=de_DE", "--charmap=UTF-8", folder / _GERMAN)
            host.env["LOCPATH"] = f"{folder}:/usr/lib/locale"
            kinds = ("messages", "monetary", "numeric", "time")
            settings = (*(f"lc_{kind}={_GERMAN}" for kind in kinds), *settings)
        running.enter_context(host.start("data", postgres.port, settings))
        if production:
            running.enter_context(_as_in_production(host, postgres, settings))
        yield postgres
