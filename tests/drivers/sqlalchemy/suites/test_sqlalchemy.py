"""SQLAlchemy's suite for dialects, as installed."""

from sqlalchemy.testing import suite
from sqlalchemy.testing.suite import *  # noqa: F403


class ServerSideCursorsTest(suite.ServerSideCursorsTest):
    def _is_server_side(self, cursor: object) -> bool:
        if self.engine.dialect.driver == "asyncpg":
            return super()._is_server_side(cursor)
        # The suite knows only SQLAlchemy's own drivers, by name, and answers False for any other.
        # This asks pgkeel's what it asks psycopg.
        return bool(getattr(cursor, "name", None))
