"""SQLAlchemy's suite for dialects, on psycopg."""

from python_suites.dialects import dialect_judge

JUDGE = dialect_judge("sqlalchemy", "psycopg")
