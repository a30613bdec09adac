import { expect, test } from 'vitest';
import { closeGate, errorOf, msg, startCluster, waitFor } from '../harness/index.ts';
import { hold, pidOf, startPool } from './pools.ts';

const cluster = await startCluster();
const { primary } = cluster;
const ONE_SHARED = { pool_mode: 'transaction', default_pool_size: 1 };

test('a backend past server_lifetime finishes its transaction and is then replaced', async () => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_lifetime: 0.3 });
  const client = await pgweir.connect();
  const pid = await hold(client);
  await primary.until(`SELECT now() - backend_start > '1 s' FROM pg_stat_activity WHERE pid = ${pid}`);
  expect(await pidOf(client)).toBe(pid);
  await client.query('COMMIT');
  await waitFor(async () => !(await pgweir.backends()).includes(pid));
  expect(await pidOf(client)).not.toBe(pid);
});

test('with a server_lifetime of 0, a backend is used once', async () => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_lifetime: 0 });
  const client = await pgweir.connect();
  expect(await pidOf(client)).not.toBe(await pidOf(client));
});

test('server_idle_timeout closes idle backends down to min_pool_size', async () => {
  const pgweir = await startPool(cluster, { pool_mode: 'transaction', server_idle_timeout: 0.2, min_pool_size: 1 });
  const clients = await pgweir.clients(3);
  const pids = await Promise.all(clients.map(hold));
  await Promise.all(clients.map((client) => client.query('COMMIT')));
  await pgweir.backendCountReaches(1);
  const [survivor] = await pgweir.backends();
  expect(pids).toContain(survivor);
  await primary.until(`SELECT now() - state_change > '1 s' FROM pg_stat_activity WHERE pid = ${survivor}`);
});

test.for([
  { setting: 'client_idle_timeout', sql: 'SELECT 1', code: '57P05', message: 'client_idle_timeout' },
  { setting: 'idle_transaction_timeout', sql: 'BEGIN; SELECT 1', code: '25P03', message: 'idle transaction timeout' },
  { setting: 'transaction_timeout', sql: 'BEGIN; SELECT 1', code: '25P04', message: 'transaction timeout' },
])('$setting closes the client with $code, and frees its backend', async ({ setting, sql, code, message }) => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, [setting]: 1 });
  const client = await pgweir.connect();
  await client.rows(sql);
  expect(errorOf(await client.readToEnd())).toMatchObject({ severity: 'FATAL', code, message });
  expect(await (await pgweir.connect()).value('SELECT now() = statement_timestamp()')).toBe('t');
});

test('query_timeout stops the query on the server too', async () => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, query_timeout: 1 });
  const client = await pgweir.connect();
  const gate = await closeGate(primary);
  client.send(msg.query(gate.sql));
  expect(errorOf(await client.readUntil('E'))).toMatchObject({ code: '57014', message: 'query timeout' });
  await gate.waiting(0);
});

test('server_check_query runs before an idle backend is reused, unseen by the client', async () => {
  await primary.sql('CREATE TABLE checks (pid int)');
  const server_check_query = 'INSERT INTO checks VALUES (pg_backend_pid()) RETURNING pid';
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_check_query, server_check_delay: 0.1 });
  const client = await pgweir.connect();
  const pid = await pidOf(client);
  await primary.until(`SELECT now() - state_change > '1 s' FROM pg_stat_activity WHERE pid = ${pid}`);
  expect(await client.rows('SELECT DISTINCT pid FROM checks')).toEqual([{ pid }]);
});

test('a backend that fails its check is replaced, unseen by the client', async () => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_check_query: 'SELECT 1/0', server_check_delay: 0.5 });
  const client = await pgweir.connect();
  const pid = await pidOf(client);
  await primary.until(
    `SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = ${pid} AND now() - state_change < '1.5 s'`,
  );
  expect(await pidOf(client)).not.toBe(pid);
});

test('an idle backend that the server ends is replaced, unseen by the client', async () => {
  const pgweir = await startPool(cluster, ONE_SHARED);
  const client = await pgweir.connect();
  const pid = await pidOf(client);
  await primary.sql(`SELECT pg_terminate_backend(${pid}, 10000)`);
  await waitFor(async () => (await pgweir.console('SHOW SERVERS')).length === 0);
  expect(await pidOf(client)).not.toBe(pid);
});

test('in session mode the next client gets the same backend with nothing left on it', async () => {
  const pgweir = await startPool(cluster, { default_pool_size: 1 });
  const state = `SELECT pg_backend_pid() AS pid, current_setting('work_mem') AS work_mem, user,
    to_regclass('pg_temp.leftover') AS temporary,
    (SELECT count(*) FROM pg_prepared_statements WHERE name = 'p') AS prepared,
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory') AS locks,
    (SELECT count(*) FROM pg_listening_channels()) AS channels`;
  const first = await pgweir.connect();
  const clean = await first.rows(state);
  await first.rows(`SET work_mem = '9MB'; CREATE TEMP TABLE leftover (); PREPARE p AS SELECT 1;
    SELECT pg_advisory_lock(1); LISTEN news; SET ROLE pg_monitor`);
  await first.end();
  expect(await (await pgweir.connect()).rows(state)).toEqual(clean);
});

test('server_reset_query is what runs when a session ends', async () => {
  await primary.sql('CREATE TABLE resets (pid int)');
  const pgweir = await startPool(cluster, { server_reset_query: 'INSERT INTO resets VALUES (pg_backend_pid())' });
  const client = await pgweir.connect();
  const pid = await pidOf(client);
  await client.end();
  await primary.until(`SELECT count(*) > 0 FROM resets WHERE pid = ${pid}`);
});

test('a backend whose reset fails is closed', async () => {
  const pgweir = await startPool(cluster, { default_pool_size: 1, server_reset_query: 'SELECT 1/0' });
  const client = await pgweir.connect();
  const pid = await pidOf(client);
  await client.end();
  expect(await pidOf(await pgweir.connect())).not.toBe(pid);
});

test('an idle client outlives a crash and restart of the server', async () => {
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_login_retry: 0.1 });
  const client = await pgweir.connect();
  await client.rows('SELECT 1');
  await primary.crash();
  await primary.start();
  expect(await client.value('SELECT 2')).toBe('2');
});

test('a backend that has only just logged in is not checked as well', async () => {
  await primary.sql('CREATE TABLE first_checks (pid int)');
  const server_check_query = 'INSERT INTO first_checks VALUES (pg_backend_pid())';
  const own = 'SELECT count(*) FROM first_checks WHERE pid = pg_backend_pid()';
  const pgweir = await startPool(cluster, { ...ONE_SHARED, server_check_query, server_check_delay: 0 });
  const client = await waitFor(async () => {
    await pgweir.console('RECONNECT');
    await waitFor(async () => (await pgweir.console('SHOW SERVERS')).length === 0);
    const client = await pgweir.connect();
    return (await client.value(own)) === '0' && client;
  });
  await waitFor(async () => (await client.value(own)) !== '0');
});

test("a statement's name that is used twice gets the server's error, and PgBouncer's log line", async () => {
  const pgweir = await startPool(cluster, ONE_SHARED);
  const client = await pgweir.connect();
  const prepare = () => client.exchange(msg.parse('SELECT 1', 'twice'), msg.sync());
  await prepare();
  expect(errorOf(await prepare())?.code).toBe('42P05');
  await waitFor(() => pgweir.logsMatching("prepared statement 'twice' was already prepared").length === 1);
});
