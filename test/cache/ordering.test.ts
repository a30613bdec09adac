import { describe, expect, test } from 'vitest';
import type { Client } from '../harness/client.ts';
import { connect, errorOf, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster({ standbys: 1, settings: { wal_level: 'logical' } });
const { primary } = cluster;
const standby = cluster.standbys[0];
await primary.sql(`CREATE TABLE counter AS SELECT 0 AS n; CREATE TABLE guard (id int PRIMARY KEY, n int);
  INSERT INTO guard VALUES (1, 0); CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent);
  CREATE FUNCTION take_lock() RETURNS int LANGUAGE sql AS 'SELECT id FROM guard WHERE id = 1 FOR UPDATE';
  CREATE FUNCTION claim() RETURNS SETOF guard LANGUAGE sql AS 'UPDATE guard SET n = 1 WHERE n = -1 RETURNING *';
  CREATE FUNCTION refuse() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE 'taken' USING ERRCODE = '22U01'; END $$`);
await standby.catchUp(primary);

const READ = 'SELECT n FROM counter';
const start = (settings: object, entry = {}) =>
  startPgweir({ cluster, settings: { pool_mode: 'transaction', ...settings }, databases: { postgres: entry } });
const hitsOf = async (pgweir: Awaited<ReturnType<typeof start>>) =>
  Number((await pgweir.console('SHOW CACHE'))[0]?.hits);
const bump = async (also = '') => {
  await primary.sql(`UPDATE counter SET n = n + 1; ${also}`);
  return String(await primary.value(READ));
};
const fails = async (client: Client, sql: string, code: string) =>
  expect(errorOf(await client.query(sql))?.code).toBe(code);

/** Each makes a commit directly, has the database show `client` that it came first, and gives the count that it left. */
const ORDERINGS: Record<string, (client: Client) => Promise<string>> = {
  ...Object.fromEntries(
    Object.entries({
      'a row lock': 'BEGIN; SELECT 1 FROM guard FOR UPDATE',
      'a row lock that a function takes': 'BEGIN; SELECT take_lock()',
      'a lock that dynamic SQL has taken and given up': "DO $$ BEGIN EXECUTE 'SELECT pg_advisory_xact_lock(7)'; END $$",
      'a table lock': 'BEGIN; LOCK guard',
      "a transaction's advisory lock": 'BEGIN; SELECT pg_advisory_xact_lock(7)',
      "a session's advisory lock": 'SELECT pg_advisory_lock(7)',
      'a lock that it has given up': 'SELECT 1 FROM guard FOR SHARE',
      'a row that its write returned': 'UPDATE guard SET n = n + 1 WHERE id = 1 RETURNING n',
      'an optimistic write that matched no row': 'UPDATE guard SET n = 1 WHERE n = -1',
      'an upsert': 'INSERT INTO guard VALUES (1, 0) ON CONFLICT DO NOTHING',
      'an upsert that updates': 'INSERT INTO guard VALUES (1, 0) ON CONFLICT (id) DO UPDATE SET n = 0',
      'an insert that found nothing to do': 'INSERT INTO guard SELECT 1 WHERE NOT EXISTS (SELECT FROM guard)',
      'one row of VALUES that makes two':
        'INSERT INTO guard VALUES (unnest(ARRAY[1, -1 - (random() * 1e9)::int]), 0) ON CONFLICT DO NOTHING',
      'a WITH that matched no row': 'WITH u AS (UPDATE guard SET n = 1 WHERE n = -1 RETURNING *) SELECT * FROM u',
      'a function that matched no row': 'SELECT * FROM claim()',
      'a row that COPY returned': 'COPY (UPDATE guard SET n = n + 1 WHERE id = 1 RETURNING n) TO STDOUT',
    }).map(([name, sql]) => [
      name,
      async (client: Client) => {
        const n = await bump();
        await client.value(sql);
        return n;
      },
    ]),
  ),
  'a lock that dynamic SQL took, and a rollback': async (client) => {
    const n = await bump();
    for (const sql of ['BEGIN', "DO $$ BEGIN EXECUTE 'LOCK guard'; END $$", 'ROLLBACK']) await client.value(sql);
    return n;
  },
  "a function's own error code": async (client) => {
    const n = await bump();
    await fails(client, 'SELECT refuse()', '22U01');
    return n;
  },
  'a unique violation': async (client) => {
    const n = await bump('INSERT INTO guard SELECT max(id) + 1 FROM guard');
    await fails(client, `INSERT INTO guard VALUES (${await primary.value('SELECT max(id) FROM guard')})`, '23505');
    return n;
  },
  'a foreign key violation': async (client) => {
    const n = await bump();
    await fails(client, 'INSERT INTO child VALUES (1)', '23503');
    return n;
  },
  'a serialization failure': async (client) => {
    await client.value('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    const n = await bump('UPDATE guard SET n = n + 1');
    await fails(client, 'UPDATE guard SET n = 0', '40001');
    await client.value('ROLLBACK');
    return n;
  },
  'a notification': async (client) => {
    await client.value('LISTEN c');
    const n = await bump('NOTIFY c');
    await client.readUntil('A');
    return n;
  },
};

// With no feed, an entry that is wrongly served stays wrong, so timing cannot hide it.
describe.each(['transaction', 'session'])(
  'in %s mode, the cache gives a client the commit that came before',
  async (mode) => {
    const pgweir = await start({ result_cache: 1, result_cache_follow: 'off', pool_mode: mode });
    test.each(Object.keys(ORDERINGS))('%s', async (name) => {
      const client = await pgweir.connect();
      const before = await hitsOf(pgweir);
      await waitFor(async () => (await client.value(READ)) && (await hitsOf(pgweir)) > before);
      const n = await ORDERINGS[name]?.(client);
      expect(await client.value(READ)).toBe(n);
      await client.end();
    });
  },
);

describe('a replica is not asked by a client that must see what it lacks, after', async () => {
  const pgweir = await start({ max_replica_lag: 0 }, { replicas: `${standby.host}:${standby.port}` });
  test.each(Object.keys(ORDERINGS))('%s', async (name) => {
    const client = await pgweir.connect();
    await waitFor(async () => (await client.value('SELECT inet_server_port() FROM counter')) === `${standby.port}`);
    await standby.pauseReplay();
    try {
      const n = await ORDERINGS[name]?.(client);
      expect(await client.value(READ)).toBe(n);
    } finally {
      await client.end();
      await standby.resumeReplay();
    }
  });
});

test('once the feed has passed that moment, older entries serve the client again', async () => {
  const pgweir = await start({ result_cache: 1, result_cache_follow: 'wal' });
  const [client, other] = [await pgweir.connect(), await pgweir.connect()];
  const reads = Array.from({ length: 100 }, (_, n) => `SELECT n + ${n} FROM counter`);
  await waitFor(async () => (await other.value(READ)) && (await hitsOf(pgweir)) > 0);
  for (const read of reads) await other.value(read);
  await client.value('SELECT 1 FROM guard FOR SHARE');
  const before = await hitsOf(pgweir);
  await waitFor(async () => (await client.value(reads.pop() ?? 'SELECT random()')) && (await hitsOf(pgweir)) > before);
});

test('a counter that two instances keep under a lock loses no update', async () => {
  const instances = await Promise.all([1, 2].map(() => start({ result_cache: 1, result_cache_follow: 'wal' })));
  await primary.sql('UPDATE counter SET n = 0');
  await Promise.all(
    [...instances, primary].map(async (address) => {
      const client = await connect(address);
      for (let round = 0; round < 70; round++) {
        await client.value(READ);
        await client.value('BEGIN');
        await client.value('SELECT pg_advisory_xact_lock(7)');
        await client.value(`UPDATE counter SET n = ${Number(await client.value(READ)) + 1}`);
        await client.value('COMMIT');
      }
    }),
  );
  expect(await primary.value(READ)).toBe(210);
});
