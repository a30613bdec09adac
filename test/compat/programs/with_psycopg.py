"""Drives psycopg 3 on six connections at once, at the address in the PG* variables."""
from concurrent.futures import ThreadPoolExecutor

import psycopg


def work(worker):
    owner = f"psycopg{worker}"
    with psycopg.connect() as conn:
        conn.execute("SELECT set_config('app.owner', %s, false)", [owner])
        conn.commit()

        # The driver prepares a text on its sixth use, and sends DEALLOCATE ALL after a rollback.
        for n in range(30):
            assert conn.execute("SELECT current_setting('app.owner'), %s::int", [n]).fetchone() == (owner, n)
            conn.rollback() if n % 10 == 9 else conn.commit()

        with conn.cursor().copy("COPY items FROM STDIN") as copy:
            for n in range(100):
                copy.write_row((owner, n))
        conn.commit()

        with conn.cursor("held", withhold=True) as cursor:
            cursor.execute("SELECT n FROM items WHERE owner = %s ORDER BY n", [owner])
            conn.commit()
            assert cursor.fetchmany(2) == [(0,), (1,)]
            conn.commit()
            assert cursor.fetchone() == (2,)
        conn.commit()

        conn.autocommit = True
        insert = "INSERT INTO items VALUES (%s, %s)"
        with conn.pipeline() as pipeline:
            conn.cursor().executemany(insert, [(owner, n) for n in range(100, 120)])
            pipeline.sync()
            try:
                for n in (500, 0, 501):
                    conn.execute(insert, [owner, n])
                pipeline.sync()
                raise AssertionError("the duplicate was accepted")
            except psycopg.errors.UniqueViolation:
                pass
        with conn.pipeline(), conn.transaction():
            conn.execute(insert, [owner, 120])
        return conn.execute("SELECT count(*) FROM items WHERE owner = %s", [owner], binary=True).fetchone()[0]


with ThreadPoolExecutor(6) as threads:
    print(*threads.map(work, range(6)))
