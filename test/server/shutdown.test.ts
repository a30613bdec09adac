import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { connect, dial, errorOf, msg, type Pgweir, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster();
const { primary } = cluster;
const FAREWELL = { severity: 'FATAL', code: '57P01' };

const start = (settings = {}) => startPgweir({ cluster, settings: { pool_mode: 'transaction', ...settings } });
const socketOf = (pgweir: Pgweir) => ({ host: pgweir.directory, port: pgweir.port });
const portCloses = (pgweir: Pgweir) =>
  waitFor(() =>
    dial(pgweir).then(
      (client) => client.destroy(),
      () => true,
    ),
  );

test.each(['session', 'transaction'])(
  'in %s mode SIGTERM closes each client between transactions, and loses no commit',
  async (mode) => {
    await primary.sql(`CREATE TABLE done_${mode} (who text)`);
    const pgweir = await start({ pool_mode: mode });
    const [idle, open, looping] = [await pgweir.connect(), await pgweir.connect(), await pgweir.connect()];
    await idle.query('SELECT 1');
    await open.query(`BEGIN; INSERT INTO done_${mode} VALUES ('open')`);
    let commits = 0;
    const loop = (async () => {
      for (;;) {
        for (const sql of ['BEGIN', `INSERT INTO done_${mode} VALUES ('looping')`, 'COMMIT']) {
          if (!(await looping.rows(sql).catch(() => undefined))) return sql;
        }
        commits++;
      }
    })();
    await waitFor(() => commits > 2);

    pgweir.signal('SIGTERM');
    expect(errorOf(await idle.readToEnd())).toMatchObject(FAREWELL);
    expect(await loop).toBe('BEGIN');
    await expect(connect(socketOf(pgweir))).rejects.toMatchObject({ code: '57P03' });
    await open.rows('COMMIT');
    expect(errorOf(await open.readToEnd())).toMatchObject(FAREWELL);
    expect(await pgweir.exited).toBe(0);
    expect(await primary.value(`SELECT count(*)::int FROM done_${mode}`)).toBe(commits + 1);
    expect(existsSync(`${pgweir.directory}/.s.PGSQL.${pgweir.port}`)).toBe(false);
  },
);

test('shutdown_timeout ends a query that would never end, on the server too', async () => {
  const pgweir = await start({ shutdown_timeout: 0.3 });
  const client = await pgweir.connect();
  const running = (count: number) =>
    primary.until(`SELECT count(*) = ${count} FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(600)'`);
  client.send(msg.query('SELECT pg_sleep(600)'));
  await running(1);
  pgweir.signal('SIGTERM');
  expect(errorOf(await client.readToEnd())).toMatchObject(FAREWELL);
  expect(await pgweir.exited).toBe(0);
  await running(0);
});

test('during shutdown_delay new clients are served, and a second signal ends it', async () => {
  const pgweir = await start({ shutdown_delay: 600, shutdown_timeout: 700 });
  await pgweir.connect();
  pgweir.signal('SIGTERM');
  await pgweir.waitForLog('got SIGTERM');
  const late = await pgweir.connect();
  expect(await late.value('BEGIN; SELECT 1')).toBe('1');
  pgweir.signal('SIGTERM');
  expect(errorOf(await late.readToEnd())).toMatchObject(FAREWELL);
  expect(await pgweir.exited).toBe(0);
});

test('the drain begins when shutdown_delay is over', async () => {
  const pgweir = await start({ shutdown_delay: 0.4 });
  const client = await pgweir.connect();
  const since = performance.now();
  pgweir.signal('SIGTERM');
  expect(errorOf(await client.readToEnd())).toMatchObject(FAREWELL);
  expect(performance.now() - since).toBeGreaterThanOrEqual(400);
  expect(await pgweir.exited).toBe(0);
});

test.each([
  ['SHUTDOWN WAIT_FOR_CLIENTS', {}, (pgweir: Pgweir) => pgweir.console('SHUTDOWN WAIT_FOR_CLIENTS')],
  ['SIGTERM with no shutdown_timeout', { shutdown_timeout: 0 }, (pgweir: Pgweir) => pgweir.signal('SIGTERM')],
  ['SIGTERM with so_reuseport', { so_reuseport: 1 }, (pgweir: Pgweir) => pgweir.signal('SIGTERM')],
])('%s serves present clients until they leave, and keeps the console open', async (_, settings, stop) => {
  const pgweir = await start(settings);
  const client = await pgweir.connect();
  await stop(pgweir);
  await portCloses(pgweir);
  const admin = await connect(socketOf(pgweir), { database: 'pgbouncer' });
  await expect(admin.rows('RESUME')).rejects.toThrow('pooler is shutting down');
  expect([await client.value('SELECT 1'), await client.value('SELECT 2')]).toEqual(['1', '2']);
  await client.end();
  expect(await pgweir.exited).toBe(0);
});

test.each([
  ['SIGTERM', undefined],
  ['SIGINT', '57P01'],
] as const)('after %s a client in line gets the error %s', async (signal, code) => {
  const pgweir = await start({ default_pool_size: 1 });
  const [holder, waiter] = [await pgweir.connect(), await pgweir.connect()];
  await holder.query('BEGIN');
  waiter.send(msg.query('SELECT 1'));
  await waitFor(async () => (await pgweir.console('SHOW POOLS'))[0]?.cl_waiting === '1');
  pgweir.signal(signal);
  await portCloses(pgweir);
  await holder.rows('COMMIT');
  expect(errorOf(await waiter.readUntil('EZ'))?.code).toBe(code);
  expect(await pgweir.exited).toBe(0);
});

test('SIGINT waits for a session that holds a backend, and lends no other', async () => {
  const pgweir = await start({ pool_mode: 'session' });
  const [holder, newcomer] = [await pgweir.connect(), await pgweir.connect()];
  await holder.query('SELECT 1');
  pgweir.signal('SIGINT');
  await portCloses(pgweir);
  newcomer.send(msg.query('SELECT 1'));
  expect(errorOf(await newcomer.readToEnd())).toMatchObject(FAREWELL);
  expect(await holder.value('SELECT 2')).toBe('2');
  await holder.end();
  expect(await pgweir.exited).toBe(0);
});

test('a bare SHUTDOWN waits for nothing', async () => {
  const pgweir = await start();
  const client = await pgweir.connect();
  await client.query('BEGIN');
  (await pgweir.connect({ database: 'pgbouncer' })).send(msg.query('SHUTDOWN'));
  expect(errorOf(await client.readToEnd())).toMatchObject(FAREWELL);
  expect(await pgweir.exited).toBe(0);
});
