"""Alembic's suite for dialects, as installed."""

from alembic.testing.suite import *  # noqa: F403
