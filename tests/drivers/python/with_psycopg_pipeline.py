"""psycopg 3 in pipeline mode. After a write, a read that can hit is in flight behind one that cannot."""

import psycopg

from commands import WRITE, serve, show

reader = psycopg.connect()
writer = psycopg.connect()


def read(product: int) -> str:
    with reader.pipeline():
        prices = reader.execute("SELECT price FROM product WHERE id = %s", [product])
        names = reader.execute("SELECT name FROM product WHERE id = %s", [product])
        reader.commit()
    name, price = names.fetchone(), prices.fetchone()
    return show(None if name is None and price is None else name + price)


def write(product: int, price: int) -> int:
    with writer.pipeline():
        cursor = writer.execute(WRITE, [price, product])
        writer.commit()
    return cursor.rowcount


serve(read=read, write=write)
