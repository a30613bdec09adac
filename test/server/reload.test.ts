import { appendFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { folder } from '../config/files.ts';
import { errorOf, type Pgweir, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster();
await cluster.primary.sql('CREATE ROLE ann LOGIN');
const settings = { pool_mode: 'transaction', default_pool_size: 1 };

const settingIn = async (pgweir: Pgweir, name: string) =>
  (await pgweir.console('SHOW CONFIG')).find(({ key }) => key === name)?.value;

test('a file with one bad line changes nothing, by RELOAD or by SIGHUP', async () => {
  const pgweir = await startPgweir({ cluster, settings });
  await pgweir.rewriteConfig({ settings: { default_pool_size: 9 }, databases: {}, userlist: { ann: 'a' } });
  await appendFile(pgweir.file, 'pool_mod = session\nmax_client_conn = 5\n');
  await expect(pgweir.console('RELOAD')).rejects.toMatchObject({
    code: 'F0000',
    detail: expect.stringMatching(/pgweir\.ini:\d+: .*pool_mode/),
  });
  pgweir.signal('SIGHUP');
  await pgweir.waitForLog('reload changed nothing', 2);
  expect(await settingIn(pgweir, 'default_pool_size')).toBe('1');
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
  await expect(pgweir.connect({ user: 'ann' })).rejects.toMatchObject({ code: '28000' });
});

test('a good file that names a missing certificate changes nothing', async () => {
  const pgweir = await startPgweir({ cluster, settings });
  const tls = { client_tls_sslmode: 'require', client_tls_cert_file: '/absent', client_tls_key_file: '/absent' };
  await pgweir.rewriteConfig({ settings: { default_pool_size: 9, ...tls } });
  await expect(pgweir.console('RELOAD')).rejects.toMatchObject({ code: 'F0000' });
  expect(await settingIn(pgweir, 'default_pool_size')).toBe('1');
});

test("a user's limit and a user's secret end with their lines", async () => {
  const users = { postgres: { max_user_client_connections: 1 } };
  const pgweir = await startPgweir({ cluster, settings, users, userlist: { ann: 'a' } });
  const ann = await pgweir.connect({ user: 'ann' });
  await pgweir.connect();
  await expect(pgweir.connect()).rejects.toMatchObject({ code: '53300' });
  await pgweir.rewriteConfig({ users: {}, userlist: { ann: undefined } });
  await pgweir.console('RELOAD');
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
  await expect(pgweir.connect({ user: 'ann' })).rejects.toMatchObject({ code: '28000' });
  expect(await ann.value('SELECT current_user')).toBe('ann');
});

test('a larger default_pool_size serves a client that is already waiting', async () => {
  const pgweir = await startPgweir({ cluster, settings });
  const [holder, waiter] = [await pgweir.connect(), await pgweir.connect()];
  await holder.query('BEGIN');
  const answer = waiter.value('SELECT 1');
  await waitFor(async () => (await pgweir.console('SHOW POOLS'))[0]?.cl_waiting === '1');
  await pgweir.rewriteConfig({ settings: { default_pool_size: 2 } });
  await pgweir.console('RELOAD');
  expect(await answer).toBe('1');
});

test('a moved database takes its clients along between transactions, and a removed one drops them', async () => {
  const pgweir = await startPgweir({ cluster, settings, databases: { app: { dbname: 'postgres' }, postgres: {} } });
  const [moved, removed] = [await pgweir.connect({ database: 'app' }), await pgweir.connect()];
  await moved.query('BEGIN');
  await pgweir.rewriteConfig({ databases: { app: { dbname: 'template1' } } });
  await pgweir.console('RELOAD');
  expect(await moved.value('SELECT current_database(); COMMIT')).toBe('postgres');
  expect(await moved.value('SELECT current_database()')).toBe('template1');
  expect(errorOf(await removed.readToEnd())?.message).toBe('database removed');
});

test('pool_idle_timeout forgets an empty pool, but not one that min_pool_size is trying to fill', async () => {
  const databases = { warm: { dbname: 'later', user: 'postgres', min_pool_size: 1 }, postgres: {} };
  const timeouts = { pool_idle_timeout: 0.2, server_idle_timeout: 0.2, server_login_retry: 1 };
  const pgweir = await startPgweir({ cluster, databases, settings: timeouts });
  await (await pgweir.connect()).end();
  await pgweir.waitForLog('cleaning up idle pool postgres/postgres');
  await cluster.primary.sql('CREATE DATABASE later');
  await cluster.primary.until(
    "SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = 'later' AND usename IS NOT NULL",
  );
});

test('reloading an unchanged file disturbs no login, session, backend or counter', async () => {
  const pgweir = await startPgweir({ cluster, settings: { ...settings, default_pool_size: 2 } });
  const [open, idle] = [await pgweir.connect(), await pgweir.connect()];
  const held = await open.value('BEGIN; SELECT pg_backend_pid()');
  const shared = await idle.value('SELECT pg_backend_pid()');
  const visit = async () => {
    const client = await pgweir.connect();
    expect(await client.value('SELECT pg_backend_pid()')).toBe(shared);
    await client.end();
  };
  for (let round = 0; round < 10; round++) await Promise.all([visit(), pgweir.console('RELOAD'), visit()]);

  expect(await idle.value('SELECT pg_backend_pid()')).toBe(shared);
  expect(await open.value('SELECT pg_backend_pid(); COMMIT')).toBe(held);
  const stats = (await pgweir.console('SHOW STATS')).find(({ database }) => database === 'postgres');
  expect(stats).toMatchObject({ total_client_login_count: '22', total_query_count: '24' });
});

test('SET puts in force no edit to a file, unless it names that file', async () => {
  const rules = folder();
  const auth_hba_file = rules.write('hba', 'host all all all trust\n');
  const pgweir = await startPgweir({ cluster, settings: { auth_type: 'hba', auth_hba_file } });
  const admin = await pgweir.connect({ database: 'pgweir' });
  rules.write('hba', 'host all all all reject\n');
  await admin.rows('SET default_pool_size = 5');
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
  await admin.rows(`SET auth_hba_file = '${auth_hba_file}'`);
  await expect(pgweir.connect()).rejects.toMatchObject({ code: '28000' });
});

test('a secret that was SET survives an automatic reload', async () => {
  const pgweir = await startPgweir({ cluster, settings: { auto_reload: 1 } });
  await pgweir.console(`SET result_cache_memcached_secret = '${'s'.repeat(40)}'`);
  await pgweir.rewriteConfig({ settings: { default_pool_size: 9 } });
  await waitFor(async () => (await settingIn(pgweir, 'default_pool_size')) === '9');
});
