"""Runs a test's program in a process of its own."""

import sys
from textwrap import dedent

from harness.processes import ROOT, attempt

# A program that hangs shows where, and fails. The watchdog is stopped for a fork, or the child
# would wait at its exit for a thread that it does not have.
_WATCHDOG = """
import faulthandler, os
def _watch():
    faulthandler.dump_traceback_later(120, exit=True)
_watch()
os.register_at_fork(
    before=faulthandler.cancel_dump_traceback_later, after_in_parent=_watch, after_in_child=_watch
)
"""


def run_program(program: str, url: str, prelude: str = "") -> str:
    """It must succeed, and write nothing to standard error. `prelude` precedes pgkeel's import."""
    text = f"{_WATCHDOG}\n{prelude}\nimport pgkeel\nURL = {url!r}\n{dedent(program)}"
    result = attempt([sys.executable, "-c", text], {"PYTHONPATH": str(ROOT / "client/python")})
    assert (result.returncode, result.stderr) == (0, ""), result.stderr
    return result.stdout
