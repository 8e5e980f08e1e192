"""Loads SQLAlchemy's pytest plugin, which both suites need."""

import warnings

import pytest

pytest.register_assert_rewrite("sqlalchemy.testing.assertions")

# Registers how PostgreSQL makes temporary tables, switches schema and so on. SQLAlchemy looks for
# that only beside a dialect's own module.
import sqlalchemy.dialects.postgresql.provision  # noqa: E402, F401
from sqlalchemy.testing.plugin.pytestplugin import *  # noqa: E402, F403


@pytest.fixture(autouse=True, scope="session")
def allow_stored_columns() -> None:
    """The plugin makes errors of warnings, and 2.1 gives this one before PostgreSQL 18."""
    warnings.filterwarnings("ignore", "Computed column .* is being created as 'STORED'")
