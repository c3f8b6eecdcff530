"""SQLAlchemy's ORM, with a session for each request."""

from sqlalchemy import create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from commands import serve, show


class Base(DeclarativeBase):
    pass


class Product(Base):
    __tablename__ = "product"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    price: Mapped[int]


engine = create_engine("postgresql://")
writer = engine.connect()


def read(product: int) -> str:
    with Session(engine) as session:
        found = session.get(Product, product)
        return show(found and (found.name, found.price))


def write(product: int, price: int) -> int:
    with Session(writer) as session, session.begin():
        session.get_one(Product, product).price = price
        return len(session.dirty)


serve(read=read, write=write)
