"""asyncpg with its pool, which resets a connection after every use."""

import asyncio

import asyncpg

from commands import serve, show


async def connect() -> tuple[asyncpg.Pool, asyncpg.Connection]:
    pool = await asyncpg.create_pool()
    return pool, await pool.acquire()


async def read(product: int) -> str:
    return show(await pool.fetchrow("SELECT name, price FROM product WHERE id = $1", product))


async def write(product: int, price: int) -> str:
    tag = await writer.execute("UPDATE product SET price = $1 WHERE id = $2", price, product)
    return tag.removeprefix("UPDATE ")


run = asyncio.new_event_loop().run_until_complete
pool, writer = run(connect())
serve(read=lambda product: run(read(product)), write=lambda product, price: run(write(product, price)))
