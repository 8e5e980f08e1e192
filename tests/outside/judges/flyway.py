"""Flyway's migrations."""

from functools import partial

from judges._java import run_class
from judging import Judge
from targets import Setup

JUDGE = Judge(partial(run_class, "FlywayJudge"), Setup(pool_size=10))
