import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { fileURLToPath } from 'node:url';
import { eq, sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { migrate } from 'drizzle-orm/node-postgres/migrator';
import { integer, pgTable, serial, varchar } from 'drizzle-orm/pg-core';
import pg from 'pg';
import copyStreams from 'pg-copy-streams';
import Cursor from 'pg-cursor';
import postgres from 'postgres';
import { describe, expect, test } from 'vitest';
import { cleanUpLater, startCluster, waitFor } from '../harness/index.ts';
import { startContended, urlOf, WORKERS } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql('CREATE TABLE items (owner text, n int, PRIMARY KEY (owner, n))');
const url = urlOf(await startContended(cluster));

const upTo = (count: number) => Array.from({ length: count }, (_, i) => i + 1);

describe('node-postgres', () => {
  async function open() {
    const client = new pg.Client(url);
    await client.connect();
    cleanUpLater(() => client.end());
    return client;
  }
  const everyWorker = (work: (client: pg.Client, worker: number) => Promise<void>) =>
    Promise.all(WORKERS.map(async (worker) => work(await open(), worker)));

  test('keeps settings and named statements for each connection', () =>
    everyWorker(async (client, worker) => {
      await client.query("SELECT set_config('app.worker', $1, false)", [worker]);
      const text = `SELECT current_setting('app.worker')::int AS setting, ${worker} AS text, $1::int AS n`;
      for (const n of upTo(20)) {
        const { rows } = await client.query({ name: 'same name', text, values: [n] });
        expect(rows).toEqual([{ setting: worker, text: worker, n }]);
      }
    }));

  test('reads a cursor in batches, and closes one early', () =>
    everyWorker(async (client) => {
      const cursor = client.query(new Cursor('SELECT generate_series(1, $1::int) AS n', [100]));
      const rows = [...(await cursor.read(10)), ...(await cursor.read(15))];
      await cursor.close();
      expect(rows.map(({ n }) => n)).toEqual(upTo(25));
      expect((await client.query('SELECT 1 AS n')).rows).toEqual([{ n: 1 }]);
    }));

  test('copies in and out, and goes on after a failed copy', () =>
    everyWorker(async (client, worker) => {
      const lines = upTo(2000).map((n) => `pg${worker}\t${n}\n`);
      const load = () => pipeline(Readable.from(lines), client.query(copyStreams.from('COPY items FROM STDIN')));
      await load();
      await expect(load()).rejects.toMatchObject({ code: '23505' });
      const out = `COPY (SELECT * FROM items WHERE owner = 'pg${worker}' ORDER BY n) TO STDOUT`;
      expect(await text(client.query(copyStreams.to(out)))).toBe(lines.join(''));
    }));

  test('hears notifications on more connections than there are backends', () =>
    everyWorker(async (client, worker) => {
      await client.query(`LISTEN worker${worker}`);
      const heard = once(client, 'notification');
      await (await open()).query('SELECT pg_notify($1, $2)', [`worker${worker}`, 'hello']);
      expect(await heard).toMatchObject([{ channel: `worker${worker}`, payload: 'hello' }]);
    }));
});

describe('postgres.js', () => {
  function open() {
    const sql = postgres(url);
    cleanUpLater(() => sql.end());
    return sql;
  }

  test('pipelines prepared statements, some of which fail', async () => {
    const sql = open();
    const ask = (n: number) =>
      sql`SELECT ${n}::int + 0 / ${n % 7}::int AS n`.then(
        ([row]) => row.n,
        ({ code }) => code,
      );
    expect(await Promise.all(upTo(300).map(ask))).toEqual(upTo(300).map((n) => (n % 7 ? n : '22012')));
  });

  test('runs transactions with savepoints, and cursors', async () => {
    const sql = open();
    await Promise.all(
      WORKERS.map(async (worker) => {
        const owner = `js${worker}`;
        await sql.begin(async (sql) => {
          await sql`INSERT INTO items ${sql(upTo(5).map((n) => ({ owner, n })))}`;
          const duplicate = sql.savepoint((sql) => sql`INSERT INTO items VALUES (${owner}, 1)`);
          await expect(duplicate).rejects.toMatchObject({ code: '23505' });
        });
        const batches = [];
        for await (const rows of sql`SELECT n FROM items WHERE owner = ${owner} ORDER BY n`.cursor(2)) {
          batches.push(rows.map(({ n }) => n));
        }
        expect(batches).toEqual([[1, 2], [3, 4], [5]]);
      }),
    );
  });

  test('prepares again by itself when a table gains a column', async () => {
    const sql = open();
    await sql`CREATE TABLE growing AS SELECT 1 AS a`;
    const readAll = () => Promise.all(WORKERS.map(async () => (await sql`SELECT * FROM growing`)[0]));
    await readAll();
    await sql`ALTER TABLE growing ADD b int DEFAULT 2`;
    expect(await readAll()).toEqual(WORKERS.map(() => ({ a: 1, b: 2 })));
  });

  test('listens', async () => {
    const sql = open();
    const heard: string[] = [];
    await sql.listen('news', (payload) => heard.push(payload));
    for (const payload of ['one', 'two']) await sql.notify('news', payload);
    await waitFor(() => heard.length === 2);
    expect(heard).toEqual(['one', 'two']);
  });
});

test('Drizzle migrates once under a lock from several connections, then runs prepared queries', async () => {
  const pool = new pg.Pool({ connectionString: url });
  cleanUpLater(() => pool.end());
  const migrationsFolder = fileURLToPath(new URL('migrations', import.meta.url));
  await Promise.all(
    WORKERS.map(async () => {
      const client = await pool.connect();
      await client.query('SELECT pg_advisory_lock(1)');
      await migrate(drizzle(client), { migrationsFolder });
      expect((await client.query('SELECT pg_advisory_unlock(1) AS held')).rows).toEqual([{ held: true }]);
      client.release();
    }),
  );
  expect(await cluster.primary.value('SELECT count(*)::int FROM drizzle.__drizzle_migrations')).toBe(2);

  const db = drizzle(pool);
  const users = pgTable('users', { id: serial().primaryKey(), name: varchar(), visits: integer() });
  const byId = db
    .select()
    .from(users)
    .where(eq(users.id, sql.placeholder('id')))
    .prepare('by_id');
  await Promise.all(
    WORKERS.map(async (worker) => {
      const name = `user ${worker}`;
      const id = await db.transaction(async (tx) => {
        const [{ id }] = await tx.insert(users).values({ name }).returning();
        await tx.transaction((inner) => inner.update(users).set({ visits: worker }).where(eq(users.id, id)));
        return id;
      });
      for (const _ of upTo(5)) expect(await byId.execute({ id })).toEqual([{ id, name, visits: worker }]);
    }),
  );
});
