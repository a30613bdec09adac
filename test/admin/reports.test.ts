import { expect, test } from 'vitest';
import { columnsOf, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster();
const databases = { app: { dbname: 'postgres', pool_size: 1, pool_mode: 'transaction' } };

test('SHOW POOLS, CLIENTS and SERVERS tell who holds the backend and who waits', async () => {
  const pgweir = await startPgweir({ cluster, databases });
  const holder = await pgweir.connect({ database: 'app', parameters: { application_name: 'holder' } });
  const waiter = await pgweir.connect({ database: 'app', parameters: { application_name: 'waiter' } });
  const pid = await holder.value('SELECT pg_backend_pid(), pg_advisory_lock(1)');
  const answer = waiter.value('SELECT 1');

  const pool = await waitFor(async () => (await pgweir.console('SHOW POOLS')).find((row) => row.cl_waiting === '1'));
  expect(pool).toMatchObject({ database: 'app', user: 'postgres', cl_active: '1', sv_active: '1', sv_idle: '0' });
  const [first, second] = await pgweir.console('SHOW CLIENTS');
  const [server] = await pgweir.console('SHOW SERVERS');
  expect(first).toMatchObject({ application_name: 'holder', state: 'active', pinned: 'advisory lock' });
  expect(second).toMatchObject({ application_name: 'waiter', state: 'waiting', pinned: '', link: '' });
  expect(server).toMatchObject({ type: 'S', state: 'active', remote_pid: pid, link: first?.ptr, ptr: first?.link });
  expect(first?.connect_time).toMatch(/^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC$/);

  await holder.end();
  expect(await answer).toBe('1');
});

test('SHOW STATS counts the queries and transactions of each database', async () => {
  const pgweir = await startPgweir({ cluster, databases });
  const client = await pgweir.connect({ database: 'app' });
  for (const sql of ['SELECT 1', 'BEGIN', 'SELECT 2', 'COMMIT']) await client.query(sql);

  const [app, own] = await pgweir.console('SHOW STATS');
  expect(app).toMatchObject({ total_query_count: '4', total_xact_count: '2', total_client_login_count: '1' });
  expect(own).toMatchObject({ database: 'pgbouncer', total_query_count: '1' });
  expect(await pgweir.console('SHOW STATS_TOTALS')).toMatchObject([{ database: 'app', query_count: '4' }, {}]);
  expect(await pgweir.console('SHOW TOTALS')).toContainEqual({ name: 'total_query_count', value: '7' });
});

test('averages and the log line cover the last stats_period', async () => {
  const pgweir = await startPgweir({ cluster, databases, settings: { stats_period: 0.3 } });
  const client = await pgweir.connect({ database: 'app' });
  const averages = await waitFor(async () => {
    await client.query('SELECT pg_sleep(0.02)');
    return (await pgweir.console('SHOW STATS_AVERAGES')).find(
      (row) => row.database === 'app' && row.query_count !== '0',
    );
  });
  expect(Number(averages.query_time)).toBeGreaterThanOrEqual(20_000);
  await pgweir.waitForLog(/^stats: [1-9]\d* xacts\/s, \d+ queries\/s, .* wait \d+ us$/);
  await waitFor(async () => (await pgweir.console('SHOW STATS'))[0]?.avg_query_count === '0');
});

test('SHOW DATABASES and USERS give each limit beside its use', async () => {
  const pgweir = await startPgweir({ cluster, databases, users: { postgres: { max_user_connections: 7 } } });
  await pgweir.connect({ database: 'app' });
  expect((await pgweir.console('SHOW DATABASES'))[0]).toMatchObject({
    name: 'app',
    database: 'postgres',
    force_user: null,
    pool_size: '1',
    pool_mode: 'transaction',
    server_lifetime: '3600',
    current_connections: '1',
    current_client_connections: '1',
  });
  expect((await pgweir.console('SHOW USERS')).find(({ name }) => name === 'postgres')).toMatchObject({
    max_user_connections: '7',
    current_connections: '1',
    pool_size: '',
  });
});

test('SHOW DNS_HOSTS lists a name that a backend was opened by', async () => {
  const pgweir = await startPgweir({ cluster, databases: { postgres: { host: 'localhost' } } });
  await pgweir.connect();
  expect(await pgweir.console('SHOW DNS_HOSTS')).toMatchObject([{ hostname: 'localhost', addrs: '127.0.0.1' }]);
});

test('the tables that monitors read by position have the expected columns', async () => {
  const pgweir = await startPgweir({ cluster });
  const admin = await pgweir.connect({ database: 'pgweir' });
  const columns = async (topic: string) => columnsOf(await admin.query(`SHOW ${topic}`));
  expect(await columns('LISTS')).toEqual(['list', 'items']);
  expect(await columns('CONFIG')).toEqual(['key', 'value', 'default', 'changeable']);
  expect(await columns('SERVERS')).toHaveLength(21);
  expect(await columns('CLIENTS')).toEqual([...(await columns('SERVERS')), 'pinned']);
  expect(await columns('SOCKETS')).toHaveLength(28);
  expect(await columns('STATS')).toHaveLength(25);
  expect(await admin.value('show version;')).toMatch(/^PgBouncer 1\.25\.2 \(pgweir /);
});
