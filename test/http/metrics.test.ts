import { expect, test } from 'vitest';
import { startCluster, waitFor } from '../harness/index.ts';
import { startMonitored } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql(`CREATE TABLE t AS SELECT generate_series(1, 1000) AS id, 'v'::text AS v; ANALYZE t`);

const DATABASE = '{database="postgres"}';
const POOL = 'database="postgres",user="postgres"';
const RUNAWAY = `SELECT count(*) FROM t a, t b, t c WHERE a.v <> 'hunter2'`;

test('requests, hits and refusals are counted alike in the metrics and in SHOW QUERIES', async () => {
  const settings = { result_cache: 1, result_cache_follow: 'off', statement_cost_limit: 10_000 };
  const pgweir = await startMonitored({ cluster, settings });
  const client = await pgweir.connect();
  for (let i = 0; i < 10; i++) await client.rows(`SELECT id FROM t WHERE v = 'hunter2'`);
  expect(await pgweir.metrics()).toMatchObject({ [`pgweir_query_duration_seconds_count${DATABASE}`]: 10 });
  for (let i = 0; i < 2; i++) await expect(client.rows(RUNAWAY)).rejects.toThrow(/cost/);

  // A second scrape must not count the same refusals again.
  await pgweir.metrics();
  expect(await pgweir.metrics()).toMatchObject({
    [`pgweir_logins_total${DATABASE}`]: 1,
    [`pgweir_queries_total${DATABASE}`]: 12,
    [`pgweir_cache_hits_total${DATABASE}`]: 9,
    [`pgweir_cache_entries${DATABASE}`]: 1,
    [`pgweir_cost_refusals_total${DATABASE}`]: 2,
  });
  const rows = await pgweir.console('SHOW QUERIES');
  const shown = rows.map(({ calls, from_cache, refused, query }) => [calls, from_cache, refused, query]);
  expect(shown.sort()).toEqual([
    ['10', '9', '0', 'select id from t where v = ?'],
    ['2', '0', '2', expect.stringMatching(/^select count/i)],
  ]);
  const bodies = await Promise.all(['/metrics', '/status.json'].map(async (path) => (await pgweir.get(path)).body));
  expect(JSON.stringify([rows, bodies])).not.toContain('hunter2');
});

test('a pinned client and the one that waits behind it are shown, until it lets go', async () => {
  const pgweir = await startMonitored({ cluster, settings: { default_pool_size: 1 } });
  const [holder, waiter] = [await pgweir.connect(), await pgweir.connect()];
  await holder.rows('SELECT pg_advisory_lock(1)');
  const waiting = waiter.value('SELECT 2');
  await waitFor(async () => (await pgweir.metrics())[`pgweir_pool_clients{${POOL},state="waiting"}`] === 1);
  expect(await pgweir.metrics()).toMatchObject({
    [`pgweir_pool_backends{${POOL},state="active"}`]: 1,
    [`pgweir_pinned_clients${DATABASE}`]: 1,
    'pgweir_pins{database="postgres",reason="advisory lock"}': 1,
  });

  await holder.rows('SELECT pg_advisory_unlock(1)');
  expect(await waiting).toBe('2');
  const after = await pgweir.metrics();
  expect(after).toMatchObject({ [`pgweir_pinned_clients${DATABASE}`]: 0 });
  expect(after[`pgweir_wait_duration_seconds_sum${DATABASE}`]).toBeGreaterThan(0);
});

test('two names for one database do not count its cache twice', async () => {
  const pgweir = await startMonitored({
    cluster,
    databases: { one: { dbname: 'postgres' }, two: { dbname: 'postgres' } },
    settings: { result_cache: 1, result_cache_follow: 'off' },
  });
  const client = await pgweir.connect({ database: 'two' });
  for (let i = 0; i < 4; i++) await client.rows('SELECT count(*) FROM t');
  expect(await pgweir.metrics()).toMatchObject({
    'pgweir_cache_hits_total{database="one"}': 3,
    'pgweir_cache_hits_total{database="two"}': 0,
    'pgweir_queries_total{database="two"}': 4,
  });
});

test.each(['transaction', 'session'])('in %s mode, only a slow request is logged, by its shape', async (pool_mode) => {
  const pgweir = await startMonitored({ cluster, settings: { pool_mode, slow_query_time: 3600 } });
  const client = await pgweir.connect();
  await client.rows(`SELECT 'quick' AS under_the_limit`);
  await pgweir.console('SET slow_query_time = 0.01');
  await client.rows(`SELECT pg_sleep(0.02), 'hunter2'`);

  const { msg, connection } = await pgweir.waitForLog('slow query');
  const [, ms, fingerprint, text] = /^slow query: (\S+) ms on the primary, shape (\w+): (.*)$/.exec(msg) ?? [];
  expect(Number(ms)).toBeGreaterThanOrEqual(10);
  expect(connection).toContain('postgres/postgres@127.0.0.1');
  expect(text).toBe('select pg_sleep (?), ?');
  expect((await pgweir.console('SHOW QUERIES')).find((row) => row.fingerprint === fingerprint)?.query).toBe(text);
  expect(pgweir.stderr).not.toMatch(/hunter2|under_the_limit/);
});

test('the metrics of two workers are those of one proxy', async () => {
  const pgweir = await startMonitored({ cluster, settings: { workers: 2 } });
  for (let i = 0; i < 4; i++) await (await pgweir.connect()).rows('SELECT 1');
  expect(await pgweir.metrics()).toMatchObject({
    pgweir_workers: 2,
    [`pgweir_queries_total${DATABASE}`]: 4,
    [`pgweir_pool_clients{${POOL},state="active"}`]: 4,
  });
});
