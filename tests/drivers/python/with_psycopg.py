"""psycopg 3. Reads end in a commit, since a rollback would keep it from ever preparing them."""

import psycopg

from commands import READ, WRITE, serve, show

reader = psycopg.connect()
writer = psycopg.connect()


def read(product: int) -> str:
    row = reader.execute(READ, [product]).fetchone()
    reader.commit()
    return show(row)


def write(product: int, price: int) -> int:
    changed = writer.execute(WRITE, [price, product]).rowcount
    writer.commit()
    return changed


serve(read=read, write=write)
