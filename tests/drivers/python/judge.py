"""psycopg on a direct connection, which says what really happened in the database."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psycopg

BLOCKED_SQL = "SELECT pg_advisory_xact_lock(1)"
"""Runs for as long as `Judge.blocking` lasts."""


def eventually(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"Gave up waiting until {what}"
        time.sleep(0.01)


class Judge:
    def __init__(self, connection: psycopg.Connection[Any]) -> None:
        self.connection = connection

    def value(self, sql: str, params: Sequence[object] | None = None) -> Any:  # noqa: ANN401
        return self.connection.execute(sql, params).fetchall()[0][0]

    def numbers(self) -> list[int]:
        """What is committed in the table that each test starts with."""
        return [n for (n,) in self.connection.execute("SELECT n FROM numbers ORDER BY n")]

    def waiters(self) -> int:
        return int(self.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))

    def await_waiters(self, count: int) -> None:
        eventually(f"{count} statements are blocked", lambda: self.waiters() == count)

    @contextmanager
    def blocking(self) -> Iterator[None]:
        self.connection.execute("SELECT pg_advisory_lock(1)")
        try:
            yield
        finally:
            self.connection.execute("SELECT pg_advisory_unlock(1)")
