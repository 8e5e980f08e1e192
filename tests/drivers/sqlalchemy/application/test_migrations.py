"""The alembic command, on its own templates, told of pgkeel by a URL alone."""

import re
import sys
from pathlib import Path

import pytest

from harness.processes import attempt, run

from deployment import Deployment

TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1"
INDEXED = "SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass('by_price')"
MORE_MODELS = """
from sqlalchemy import Text
Customer.__table__.append_column(Column("email", Text, server_default="none", comment="100% ours"))
Customer.__table__.c.name.type = String(80)
"""
CONCURRENT_INDEX = """
    with op.get_context().autocommit_block():
        op.create_index("by_price", "products", ["price"], postgresql_concurrently=True)
"""


def rewrite(file: Path, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, file.read_text(), count=1, flags=re.MULTILINE)
    assert count == 1, f"{file} lacks {pattern}"
    file.write_text(text)


@pytest.mark.parametrize("template", ["generic", "async"])
def test_autogenerate_upgrade_and_downgrade(
    deployment: Deployment, tmp_path: Path, template: str
) -> None:
    query = deployment.postgres.query
    command = [sys.executable, "-m", "alembic"]

    def alembic(*arguments: str) -> str:
        return run([*command, *arguments], cwd=tmp_path)

    alembic("init", "--template", template, "migrations")
    models = tmp_path / "models.py"
    models.write_text(Path(__file__).with_name("shop.py").read_text())
    rewrite(tmp_path / "alembic.ini", "^sqlalchemy.url = .*", f"sqlalchemy.url = {deployment.url}")
    metadata = "import models; target_metadata = models.Base.metadata"
    rewrite(tmp_path / "migrations/env.py", "^target_metadata = None", metadata)

    alembic("revision", "--autogenerate", "--rev-id=1", "--message=first")
    alembic("upgrade", "head")
    assert query(TABLES) == ["alembic_version", "customers", "order_products", "orders", "products"]
    query("INSERT INTO customers (name, profile) VALUES ('Al', '{}')")

    models.write_text(models.read_text() + MORE_MODELS)
    alembic("revision", "--autogenerate", "--rev-id=2", "--message=second")
    second = tmp_path / "migrations/versions/2_second.py"
    changes = re.findall(r"op\.(\w+)\(", second.read_text())
    assert changes == ["add_column", "alter_column", "alter_column", "drop_column"]

    # A migration that fails leaves nothing of itself.
    generated = second.read_text()
    rewrite(second, "# ### end Alembic commands ###", "op.execute('SELECT 1 / 0')")
    assert "DivisionByZero" in attempt([*command, "upgrade", "head"], cwd=tmp_path).stderr
    assert query("SELECT * FROM customers") == ["1|Al|{}"]

    second.write_text(generated)
    rewrite(second, "# ### end Alembic commands ###", CONCURRENT_INDEX)
    alembic("upgrade", "head")
    assert query("SELECT * FROM customers") == ["1|Al|{}|none"]
    assert query("SELECT * FROM alembic_version") == ["2"]
    assert query(INDEXED) == ["t"]

    alembic("downgrade", "base")
    assert query(TABLES) == ["alembic_version"]
    deployment.wait_until_nothing_is_held()
