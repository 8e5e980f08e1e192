"""SQLAlchemy's suite for dialects, on asyncpg."""

from python_suites.dialects import dialect_judge

JUDGE = dialect_judge("sqlalchemy", "asyncpg")
