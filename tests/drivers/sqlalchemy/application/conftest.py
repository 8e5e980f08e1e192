import asyncio
import inspect
from collections.abc import Iterator
from typing import Any

import pytest
from sqlalchemy import Engine, create_engine
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.util import greenlet_spawn

from harness.postgres import Postgres, private_postgres
from harness.server import serve

from deployment import POOL_SIZE, Deployment, MakeEngine


@pytest.fixture(scope="session")
def postgres() -> Iterator[Postgres]:
    with private_postgres("max_prepared_transactions=4") as postgres:
        yield postgres


@pytest.fixture(scope="session")
def shared_deployment(postgres: Postgres) -> Iterator[Deployment]:
    with serve({"DATABASE_URL": postgres.url, "POOL_MAX_SIZE": str(POOL_SIZE)}) as server:
        yield Deployment(postgres, server)


@pytest.fixture
def deployment(shared_deployment: Deployment) -> Deployment:
    """With an empty database."""
    shared_deployment.postgres.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return shared_deployment


@pytest.fixture(params=["sync", "async"])
def loop(request: pytest.FixtureRequest) -> Iterator[asyncio.Runner | None]:
    with asyncio.Runner() as runner:
        yield runner if request.param == "async" else None


@pytest.fixture
def make_engine(deployment: Deployment, loop: asyncio.Runner | None) -> Iterator[MakeEngine]:
    """A test that uses this runs twice, the second time on the Engine inside an AsyncEngine."""
    engines: list[Engine] = []

    def make(url: str = deployment.url, **options: Any) -> Engine:
        if loop:
            engines.append(create_async_engine(url, **options).sync_engine)
        else:
            engines.append(create_engine(url, **options))
        return engines[-1]

    yield make
    for engine in engines:
        if loop:
            loop.run(greenlet_spawn(engine.dispose))
        else:
            engine.dispose()


@pytest.fixture
def engine(make_engine: MakeEngine) -> Engine:
    return make_engine()


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    """Runs a coroutine in a loop, and the second run of a plain test as `run_sync` would."""
    test, fixtures = pyfuncitem.obj, pyfuncitem.funcargs
    arguments = {name: fixtures[name] for name in inspect.signature(test).parameters}
    if inspect.iscoroutinefunction(test):
        asyncio.run(test(**arguments))
    elif isinstance(loop := fixtures.get("loop"), asyncio.Runner):
        loop.run(greenlet_spawn(test, **arguments))
    else:
        return None
    return True
