"""What a judge connects to: a private PostgreSQL, alone or with a pooler in front of it."""

import os
import signal
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from harness.postgres import Postgres, private_postgres
from harness.processes import daemon, free_port, run
from harness.server import serve

DIRECT, WHEN_NEEDED, ALWAYS, PGBOUNCER = "direct", "when_needed", "always", "pgbouncer"
PORTS = (WHEN_NEEDED, ALWAYS)
TARGETS = (DIRECT, *PORTS, PGBOUNCER)


@dataclass(frozen=True)
class Setup:
    """What a judge needs of its targets."""

    database: str = "judged"
    """It is created empty, and is the only one that the port serves."""
    create_options: str = ""
    """Follows CREATE DATABASE and the name."""
    sql: Sequence[str] = ()
    """Run in the database, directly, before a pooler connects to it."""
    postgres_settings: Sequence[str] = ()
    pool_size: int = 40
    server_env: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Target:
    """The user is a superuser."""

    name: str
    host: str
    port: int
    user: str
    password: str
    database: str
    postgres: Postgres

    @property
    def url(self) -> str:
        return f"postgresql://{self.user}:{self.password}@{self.host}:{self.port}/{self.database}"

    @property
    def direct_url(self) -> str:
        return replace(self, port=self.postgres.port).url

    @property
    def env(self) -> dict[str, str]:
        """libpq's variables."""
        return {
            "PGHOST": self.host,
            "PGPORT": str(self.port),
            "PGUSER": self.user,
            "PGPASSWORD": self.password,
            "PGDATABASE": self.database,
        }

    def administer(self, sql: str) -> list[str]:
        """Runs it in the database, on a direct connection."""
        psql = self.postgres.programs / "psql"
        return run([psql, "-XqAt", "-c", sql, self.direct_url]).splitlines()


@contextmanager
def through_pgkeel(
    direct: Target, pinning: str, env: Mapping[str, str], log: Path
) -> Iterator[Target]:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as callers:
        print(f"default: {{pinning: {pinning}}}", file=callers, flush=True)
        settings = {
            "DATABASE_URL": direct.direct_url,
            "PGKEEL_POSTGRES_LISTEN": "127.0.0.1:0",
            "PGKEEL_CALLERS_FILE": callers.name,
        }
        with serve({**settings, **env}) as server:
            address = server.events("listening")[0]["postgres_address"]
            try:
                yield replace(direct, name=pinning, port=int(address.rpartition(":")[2]))
            finally:
                log.write_text(server.daemon.log)
            assert server.daemon.process.poll() is None, f"pgkeel-server has ended; see {log}"


def pgbouncer_program() -> str:
    return os.environ["PGKEEL_TEST_PGBOUNCER"]


def pgbouncer_version() -> str:
    return run([pgbouncer_program(), "--version"]).split()[1]


@contextmanager
def _through_pgbouncer(direct: Target, pool_size: int, log: Path) -> Iterator[Target]:
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="pgkeel-check-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "users").write_text(f'"{direct.user}" "{direct.password}"\n')
        lines = [
            "[databases]",
            f"{direct.database} = host={direct.host} port={direct.port}",
            "[pgbouncer]",
            f"listen_addr = {direct.host}",
            f"listen_port = {port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            f"auth_file = {folder / 'users'}",
            "pool_mode = transaction",
            f"default_pool_size = {pool_size}",
            "max_client_conn = 500",
            # Or it refuses the login of pg_regress and of pgjdbc.
            "ignore_startup_parameters = extra_float_digits, options",
            "max_prepared_statements = 200",
        ]
        if os.geteuid() == 0:
            lines.append("user = nobody")
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        command = [pgbouncer_program(), str(folder / "pgbouncer.ini")]
        with daemon(command, stop=signal.SIGQUIT) as process:
            process.wait_for("PgBouncer", lambda: "process up" in process.log)
            try:
                yield replace(direct, name=PGBOUNCER, port=port)
            finally:
                log.write_text(process.log)


@contextmanager
def start(name: str, setup: Setup, log: Path) -> Iterator[Target]:
    """Each has a new cluster. The pooler's log is left in `log`."""
    with private_postgres("max_connections=150", *setup.postgres_settings) as postgres:
        postgres.administer(f'CREATE DATABASE "{setup.database}" {setup.create_options}')
        login = (postgres.superuser, postgres.password, setup.database)
        direct = Target(DIRECT, "127.0.0.1", postgres.port, *login, postgres)
        for sql in setup.sql:
            direct.administer(sql)
        if name == DIRECT:
            yield direct
        elif name == PGBOUNCER:
            with _through_pgbouncer(direct, setup.pool_size, log) as target:
                yield target
        else:
            env = {"POOL_MAX_SIZE": str(setup.pool_size), **setup.server_env}
            with through_pgkeel(direct, name, env, log) as target:
                yield target
