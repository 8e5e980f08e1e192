"""What only an application on asyncio does. The other files run on an async engine too."""

import asyncio
import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal
from typing import Any

import pytest
from sqlalchemy import func, select, text
from sqlalchemy.exc import SAWarning
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, create_async_engine
from sqlalchemy.orm import selectinload

import pgkeel

from deployment import POOL_SIZE, Deployment
from shop import Base, Customer, Order, Product

SLEEPERS = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"


@asynccontextmanager
async def open_shop(url: str, **options: Any) -> AsyncIterator[AsyncEngine]:
    engine = create_async_engine(url, **options)
    try:
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        yield engine
    finally:
        await engine.dispose()


@pytest.mark.parametrize("driver", ["pgkeel", "pgkeel_async"])
async def test_related_objects_are_stored_and_streamed(deployment: Deployment, driver: str) -> None:
    url = f"postgresql+{driver}://{deployment.server.address}"
    async with open_shop(url) as engine, AsyncSession(engine) as session:
        mug = Product(name="mug", price=Decimal("4.50"))
        session.add_all(Customer(name=f"c{n}", orders=[Order(products=[mug])]) for n in range(25))
        await session.commit()

        query = select(Customer).options(selectinload(Customer.orders).selectinload(Order.products))
        customers = await session.stream_scalars(query.execution_options(yield_per=10))
        parts = [part async for part in customers.partitions()]
        assert [len(part) for part in parts] == [10, 10, 5]
        assert parts[2][4].orders[0].products[0].price == Decimal("4.50")


async def test_many_tasks_share_a_small_pool(deployment: Deployment) -> None:
    tasks = 10 * POOL_SIZE
    async with open_shop(deployment.url, pool_size=tasks) as engine:

        async def join(number: int) -> None:
            async with AsyncSession(engine) as session, session.begin():
                session.add(Customer(name=f"c{number}"))

        await asyncio.gather(*map(join, range(tasks)))
        async with engine.connect() as connection:
            assert await connection.scalar(select(func.count(Customer.id))) == tasks


async def test_cancelling_a_task_stops_its_statement(deployment: Deployment) -> None:
    async with open_shop(deployment.url) as engine:

        async def write_and_sleep() -> None:
            async with AsyncSession(engine) as session, session.begin():
                session.add(Customer(name="Al"))
                await session.execute(select(func.pg_sleep(500)))

        task = asyncio.create_task(write_and_sleep())
        await asyncio.to_thread(
            deployment.wait_for, "it slept", lambda: bool(deployment.postgres.query(SLEEPERS))
        )
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task

        await asyncio.to_thread(deployment.wait_until_nothing_is_held)
        assert deployment.postgres.query(SLEEPERS) == []
        async with engine.connect() as connection:
            assert await connection.scalar(select(func.count(Customer.id))) == 0


async def test_a_forgotten_connection_gives_up_its_transaction(deployment: Deployment) -> None:
    async with open_shop(deployment.url) as engine:
        connection = await engine.connect()
        await connection.execute(text("LOCK TABLE customers"))
        with pytest.warns(SAWarning, match="garbage collector .* will be terminated"):
            del connection
            gc.collect()
        await asyncio.to_thread(deployment.wait_until_nothing_is_held)


async def test_the_drivers_connection_is_within_reach(deployment: Deployment) -> None:
    async with open_shop(deployment.url) as engine, engine.begin() as connection:
        driver = (await connection.get_raw_connection()).driver_connection
        assert isinstance(driver, pgkeel.AsyncConnection)
        async with driver.cursor().copy("COPY customers (name, profile) FROM STDIN") as copy:
            await copy.write_row(["Al", "{}"])
        assert await connection.scalar(select(Customer.name)) == "Al"
