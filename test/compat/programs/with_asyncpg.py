"""Drives a pool of asyncpg connections, at the address in the PG* variables."""
import asyncio

import asyncpg


async def work(pool, worker):
    owner = f"asyncpg{worker}"
    async with pool.acquire() as conn:
        await conn.execute("SELECT set_config('app.owner', $1, false)", owner)
        statement = await conn.prepare("SELECT current_setting('app.owner'), $1::int")
        for n in range(20):
            assert tuple(await statement.fetchrow(n)) == (owner, n)
        # A type that the driver has not met makes it query the catalog between Parse and Bind.
        assert await conn.fetchval("SELECT $1::mood[]", ["calm"]) == ["calm"]

        await conn.copy_records_to_table("items", records=[(owner, n) for n in range(100)])
        await conn.executemany("INSERT INTO items VALUES ($1, $2)", [(owner, n) for n in range(100, 121)])
        async with conn.transaction(isolation="repeatable_read"):
            rows = conn.cursor("SELECT n FROM items WHERE owner = $1 ORDER BY n", owner)
            assert [row["n"] async for row in rows] == list(range(121))

        heard = asyncio.Queue()
        await conn.add_listener(owner, lambda *event: heard.put_nowait(event[-1]))
        await pool.execute("SELECT pg_notify($1, 'hello')", owner)
        assert await heard.get() == "hello"
        await conn.reset()
        assert await conn.fetchval("SELECT coalesce(current_setting('app.owner', true), '')") == ""
        return await conn.fetchval("SELECT count(*) FROM items WHERE owner = $1", owner)


async def main():
    async with asyncpg.create_pool() as pool:
        await pool.execute("CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE widening AS SELECT 1 AS a")
        print(*await asyncio.gather(*(work(pool, worker) for worker in range(6))))

        # The driver drops its cached statement and tries again, if it recognises the error.
        for columns in (1, 2):
            rows = await asyncio.gather(*(pool.fetchrow("SELECT * FROM widening") for _ in range(10)))
            assert {len(row) for row in rows} == {columns}
            await pool.execute(f"ALTER TABLE widening ADD added{columns} int")


asyncio.run(main())
