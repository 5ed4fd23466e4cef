"""asyncpg, through its pool, which resets a connection each time it comes back."""

import asyncio

import asyncpg

from steps import CARDS, COLUMNS, COUNT, EMAILS, IDS, PAGE, TABLES, URL, show


async def main() -> None:
    async with asyncpg.create_pool(URL, min_size=1, max_size=1) as db:
        show("tables", await db.fetch(TABLES))
        show("columns", await db.fetch(COLUMNS))
        for n in IDS:
            show("row", await db.fetch("SELECT * FROM customers WHERE id = $1", n))

        async with db.acquire() as connection, connection.transaction():
            cursor = await connection.cursor(EMAILS)
            while page := await cursor.fetch(PAGE):
                show("page", page)

        try:
            await db.fetch(CARDS)
        except asyncpg.InsufficientPrivilegeError as error:
            print("refused:", error.args[0])
        show("count", await db.fetch(COUNT))


asyncio.run(main())
