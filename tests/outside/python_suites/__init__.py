"""What the judges that run in Python, on stock drivers, have in common."""

from judging import TOOLS

PYTHON = TOOLS / "python-suites/bin/python"
# tools.sh has the bytecode kept in .cache/, which saves compiling the suites for each target.
KEEP_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}
