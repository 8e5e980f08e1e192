"""PostgreSQL with a table of accounts, and both pgkeel and PgBouncer in front of it."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from harness.credentials import Credentials
from harness.postgres import Postgres, private_postgres
from harness.processes import Daemon, daemon, free_port, run
from harness.server import serve

ACCOUNTS = 1_000_000
POOL_SIZE = 10


@dataclass
class Route:
    url: str
    pids: dict[str, int]  # of the server in the middle, and of PostgreSQL


@dataclass
class Stage:
    pgkeel: Route
    pgbouncer: Route
    pgbouncer_prepares: bool
    versions: dict[str, str]


def _fill(postgres: Postgres) -> None:
    """The table and its index fit in the default shared_buffers."""
    postgres.query(
        "CREATE UNLOGGED TABLE accounts AS"
        " SELECT id, id % 10 AS branch, -id AS balance, md5(id::text) AS filler"
        f" FROM generate_series(1, {ACCOUNTS}) id;"
        "ALTER TABLE accounts ADD PRIMARY KEY (id);"
        "CREATE EXTENSION pg_prewarm"
    )
    postgres.query("VACUUM ANALYZE accounts")
    postgres.query("SELECT pg_prewarm('accounts'), pg_prewarm('accounts_pkey')")


@contextmanager
def _pgbouncer(
    program: str, postgres: Postgres, port: int, prepares: bool, folder: Path
) -> Iterator[Daemon]:
    users, settings = folder / "users", folder / "pgbouncer.ini"
    users.write_text(f'"app" "{postgres.password}"\n')
    settings.write_text(
        f"[databases]\npostgres = host=127.0.0.1 port={postgres.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = md5\nauth_file = {users}\npool_mode = transaction\n"
        f"default_pool_size = {POOL_SIZE}\nmax_client_conn = 500\n"
        + ("max_prepared_statements = 200\n" if prepares else "")
    )
    # It refuses to run as root, and reads its files before it changes to this account.
    account = ["--user=nobody"] if os.geteuid() == 0 else []
    with daemon([program, *account, settings]) as process:
        process.wait_for("PgBouncer", lambda: "process up" in process.log)
        yield process


@contextmanager
def set_stage(tls: bool) -> Iterator[Stage]:
    program = os.environ["PGKEEL_TEST_PGBOUNCER"]
    version = run([program, "--version"]).split()[1]
    prepares = [int(part) for part in re.findall(r"\d+", version)] >= [1, 21]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pgkeel-bench-")))
        postgres = stack.enter_context(private_postgres())
        _fill(postgres)
        postmaster = int(postgres.query("SELECT pg_read_file('postmaster.pid')")[0])

        size, options = str(POOL_SIZE), ""
        settings = {"DATABASE_URL": postgres.url, "POOL_MIN_SIZE": size, "POOL_MAX_SIZE": size}
        if tls:
            files = Credentials(folder, "pgkeel.test")
            settings["PGKEEL_TLS_CERT_FILE"] = files.path("server.crt")
            settings["PGKEEL_TLS_KEY_FILE"] = files.path("server.key")
            options = f"?ca_file={files.path('ca.crt')}"
        server = stack.enter_context(serve(settings))
        port = free_port()
        pooler = stack.enter_context(_pgbouncer(program, postgres, port, prepares, folder))

        def route(url: str, middle: Daemon) -> Route:
            return Route(url, {"middle": middle.process.pid, "postgres": postmaster})

        login = f"app:{postgres.password}"
        yield Stage(
            route(f"pgkeel://{server.address}{options}", server.daemon),
            route(f"postgresql://{login}@127.0.0.1:{port}/postgres?sslmode=disable", pooler),
            prepares,
            {"postgresql": postgres.query("SHOW server_version")[0], "pgbouncer": version},
        )
