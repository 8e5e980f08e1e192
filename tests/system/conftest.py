from collections.abc import Iterator

import pytest

from harness.chart import SERVICE_NAME
from harness.credentials import Credentials
from harness.postgres import Postgres, private_postgres


@pytest.fixture(scope="session")
def postgres() -> Iterator[Postgres]:
    with private_postgres() as postgres:
        yield postgres


@pytest.fixture(scope="session")
def credentials(tmp_path_factory: pytest.TempPathFactory) -> Credentials:
    return Credentials(tmp_path_factory.mktemp("credentials"), SERVICE_NAME)
