"""An application on the ORM, which knows nothing of pgkeel but its URL."""

from decimal import Decimal

import pytest
from sqlalchemy import Engine, event, func, select, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import IntegrityError, OperationalError
from sqlalchemy.orm import Session, selectinload
from sqlalchemy.orm.exc import StaleDataError

from shop import Base, Customer, Order, Product, State


def open_shop(engine: Engine) -> None:
    Base.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        mug = Product(name="mug", price=Decimal("4.50"), tags=["kitchen", 'a "gift", 100%'])
        pen = Product(name="pen", price=Decimal("1.25"))
        orders = [Order(products=[mug, pen], state=State.PAID), Order(products=[pen])]
        session.add(Customer(name="Zoë", profile={"city": "Köln", "visits": 3}, orders=orders))


def test_related_objects_are_stored_queried_and_deleted(engine: Engine) -> None:
    open_shop(engine)
    with Session(engine) as session:
        zoe = session.scalars(
            select(Customer)
            .where(Customer.profile["city"].astext == "Köln")
            .options(selectinload(Customer.orders).joinedload(Order.products))
        ).one()
        assert zoe.profile == {"city": "Köln", "visits": 3}
        assert {order.state: len(order.products) for order in zoe.orders} == {
            State.PAID: 2,
            State.OPEN: 1,
        }
        assert all(order.placed.tzinfo for order in zoe.orders)
        paid = select(func.sum(Product.price)).join_from(Order, Order.products)
        assert session.scalar(paid.where(Order.state == State.PAID)) == Decimal("5.75")
        gifts = select(Product.tags).where(Product.tags.contains(["kitchen"]))
        assert session.scalars(gifts).all() == [["kitchen", 'a "gift", 100%']]

        session.delete(zoe)
        session.commit()
        assert session.scalar(select(func.count(Order.id))) == 0


def test_a_savepoint_survives_a_violation(engine: Engine) -> None:
    open_shop(engine)
    with Session(engine) as session:
        session.add(Customer(name="Al"))
        with pytest.raises(IntegrityError) as caught, session.begin_nested():
            session.add(Customer(name="Zoë"))
        assert caught.value.orig.sqlstate == "23505"
        session.commit()
        assert session.scalars(select(Customer.name).order_by("id")).all() == ["Zoë", "Al"]


def test_an_upsert_returns_its_object(engine: Engine) -> None:
    open_shop(engine)
    upsert = insert(Customer).values(name="Zoë", profile={"visits": 4})
    merged = {"profile": Customer.profile.concat(upsert.excluded.profile)}
    upsert = upsert.on_conflict_do_update(index_elements=["name"], set_=merged)
    with Session(engine) as session:
        zoe = session.scalars(upsert.returning(Customer)).one()
        assert zoe.profile == {"city": "Köln", "visits": 4}


def test_many_objects_are_written_in_few_statements(engine: Engine) -> None:
    Base.metadata.create_all(engine)
    sent = []
    event.listen(engine, "before_cursor_execute", lambda *call: sent.append(call[2].split()[0]))
    with Session(engine) as session, session.begin():
        customers = [Customer(name=f"c{number}") for number in range(1, 1501)]
        session.add_all(customers)
        session.flush()
        assert all(customer.name == f"c{customer.id}" for customer in customers)
        # The ORM checks that executemany counted every row.
        for customer in customers:
            customer.name = customer.name.upper()
    assert sent == ["INSERT", "INSERT", "UPDATE"]
    with Session(engine) as session:
        assert session.scalar(select(func.count()).where(Customer.name.like("C%"))) == 1500


def test_large_objects_are_inserted_in_requests_that_fit(engine: Engine) -> None:
    Base.metadata.create_all(engine)
    sent = []
    event.listen(engine, "before_cursor_execute", lambda *call: sent.append(call[2].split()[0]))
    # 20 MB in all, where a request may have 16 MiB.
    profiles = [{"essay": "x" * 200_000}] * 100 + [{}] * 200
    with Session(engine) as session:
        customers = [Customer(name=f"c{n}", profile=each) for n, each in enumerate(profiles, 1)]
        session.add_all(customers)
        session.flush()
        assert all(customer.name == f"c{customer.id}" for customer in customers)
        assert 1 < len(sent) < 20
        written = func.sum(func.length(Customer.profile["essay"].astext))
        assert session.scalar(select(written)) == 20_000_000


def test_a_stale_version_is_noticed(engine: Engine) -> None:
    open_shop(engine)
    with Session(engine) as session:
        mug = session.scalars(select(Product).filter_by(name="mug")).one()
        with engine.begin() as other:
            assert other.execute(update(Product).values(version=Product.version + 1)).rowcount == 2
        mug.price = Decimal(5)
        with pytest.raises(StaleDataError):
            session.commit()


def test_a_row_lock_lasts_until_the_commit(engine: Engine) -> None:
    open_shop(engine)
    lock = select(Customer).with_for_update(nowait=True)
    with Session(engine) as first, Session(engine) as second:
        first.scalars(lock).one()
        with pytest.raises(OperationalError) as caught:
            second.scalars(lock)
        assert caught.value.orig.sqlstate == "55P03"
        second.rollback()
        first.commit()
        assert second.scalars(lock).one().name == "Zoë"
