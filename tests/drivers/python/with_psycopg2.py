"""psycopg2 with its pool, which rolls back the transaction that a read opened."""

from psycopg2.pool import SimpleConnectionPool

from commands import READ, WRITE, serve, show

pool = SimpleConnectionPool(2, 2, "")
writer = pool.getconn()


def read(product: int) -> str:
    reader = pool.getconn()
    with reader.cursor() as cursor:
        cursor.execute(READ, [product])
        row = cursor.fetchone()
    pool.putconn(reader)
    return show(row)


def write(product: int, price: int) -> int:
    with writer, writer.cursor() as cursor:
        cursor.execute(WRITE, [price, product])
        return cursor.rowcount


serve(read=read, write=write)
