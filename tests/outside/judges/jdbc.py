"""pgjdbc under HikariCP, whose pool has ten connections."""

from functools import partial

from judges._java import run_class
from judging import Judge
from targets import Setup

JUDGE = Judge(partial(run_class, "JdbcJudge"), Setup(pool_size=12))
