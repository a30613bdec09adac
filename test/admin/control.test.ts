import { expect, test } from 'vitest';
import { errorOf, type Pgweir, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster();
const databases = { app: { dbname: 'postgres' }, 'other-app': { dbname: 'postgres' }, '*': {} };
const APP = { database: 'app' };
const CONSOLE = { database: 'pgbouncer' };

const start = (settings = {}) =>
  startPgweir({ cluster, databases, settings: { pool_mode: 'transaction', ...settings } });

const reaches = (pgweir: Pgweir, state: string) =>
  waitFor(async () => (await pgweir.console('SHOW STATE')).some(({ key, value }) => key === state && value === 'yes'));

const hasWaiter = (pgweir: Pgweir) =>
  waitFor(async () => (await pgweir.console('SHOW CLIENTS')).some(({ state }) => state === 'waiting'));

test('PAUSE lets a transaction finish, closes the backends, and holds new work until RESUME', async () => {
  const pgweir = await start();
  const client = await pgweir.connect(APP);
  const pid = await client.value('BEGIN; SELECT pg_backend_pid()');
  const paused = pgweir.console('PAUSE');
  await reaches(pgweir, 'paused');
  expect(await client.value('SELECT pg_backend_pid(); COMMIT')).toBe(pid);
  await paused;
  expect(await pgweir.console('SHOW SERVERS')).toEqual([]);
  await expect(pgweir.console('PAUSE')).rejects.toThrow('already suspended/paused');

  const held = client.value('SELECT 1');
  await hasWaiter(pgweir);
  await pgweir.console('RESUME');
  expect(await held).toBe('1');
  await expect(pgweir.console('RESUME')).rejects.toThrow('pooler is not paused/suspended');
});

test('a pause outlasts a reload, and covers a database that * makes later', async () => {
  const pgweir = await start();
  await pgweir.console('PAUSE');
  await pgweir.console('RELOAD');
  const login = pgweir.connect({ database: 'template1' });
  await waitFor(async () => (await pgweir.console('SHOW POOLS')).some(({ database }) => database === 'template1'));
  expect(await pgweir.console('SHOW SERVERS')).toEqual([]);
  await pgweir.console('RESUME');
  expect(await (await login).value('SELECT current_database()')).toBe('template1');
});

test('cancelling a PAUSE that is still waiting undoes it', async () => {
  const pgweir = await start();
  await (await pgweir.connect(APP)).query('BEGIN');
  const admin = await pgweir.connect(CONSOLE);
  const pause = admin.query('PAUSE');
  await reaches(pgweir, 'paused');
  await admin.cancel();
  expect(errorOf(await pause)?.code).toBe('57014');
  await reaches(pgweir, 'active');
});

test('a database paused by name stays so until it is resumed by name', async () => {
  const pgweir = await start();
  const client = await pgweir.connect({ database: 'other-app' });
  for (const command of ['PAUSE "other-app"', 'PAUSE', 'RESUME']) await pgweir.console(command);
  const held = client.value('SELECT 1');
  await hasWaiter(pgweir);
  expect(await (await pgweir.connect(APP)).value('SELECT 2')).toBe('2');
  expect(await pgweir.console('SHOW DATABASES')).toMatchObject([{ paused: '0' }, { paused: '1' }, {}]);
  await pgweir.console('RESUME "other-app"');
  expect(await held).toBe('1');
  await expect(pgweir.console('RESUME app')).rejects.toThrow('database app is not paused');
  await expect(pgweir.console('PAUSE pgbouncer')).rejects.toThrow('cannot pause admin db: pgbouncer');
});

test('SIGUSR1 pauses and SIGUSR2 resumes', async () => {
  const pgweir = await start();
  await reaches(pgweir, 'active');
  pgweir.signal('SIGUSR1');
  await reaches(pgweir, 'paused');
  pgweir.signal('SIGUSR2');
  await reaches(pgweir, 'active');
});

test('SUSPEND holds a client in the middle of its transaction, until the last console closes', async () => {
  const pgweir = await start();
  const client = await pgweir.connect(APP);
  const pid = await client.value('BEGIN; SELECT pg_backend_pid()');
  const admin = await pgweir.connect(CONSOLE);
  await admin.rows('SUSPEND');
  const held = client.value('SELECT pg_backend_pid()');
  await waitFor(async () => (await admin.rows('SHOW ACTIVE_SOCKETS')).some(({ database }) => database === 'app'));
  await admin.end();
  expect(await held).toBe(pid);
});

test('SUSPEND closes a client whose query outlasts suspend_timeout', async () => {
  const pgweir = await start({ suspend_timeout: 0.2 });
  const client = await pgweir.connect(APP);
  const ended = client.query('SELECT pg_sleep(61)').catch((error: Error) => error.message);
  await cluster.primary.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(61)'");
  await pgweir.console('SUSPEND');
  expect(await ended).toContain('suspend_timeout');
});

test('DISABLE refuses new logins and leaves present clients alone', async () => {
  const pgweir = await start();
  const client = await pgweir.connect(APP);
  await pgweir.console('DISABLE app');
  await expect(pgweir.connect(APP)).rejects.toThrow('database "app" is disabled');
  expect(await client.value('SELECT 1')).toBe('1');
  await pgweir.console('ENABLE app');
  expect(await (await pgweir.connect(APP)).value('SELECT 2')).toBe('2');
});

test('RECONNECT replaces a backend once it is free, and WAIT_CLOSE waits for that', async () => {
  const pgweir = await start();
  const client = await pgweir.connect(APP);
  const pid = await client.value('BEGIN; SELECT pg_backend_pid()');
  await pgweir.console('RECONNECT app');
  const closed = pgweir.console('WAIT_CLOSE app');
  await pgweir.waitForLog('WAIT_CLOSE app command issued');
  expect(await pgweir.console('SHOW SERVERS')).toMatchObject([{ remote_pid: pid, close_needed: '1' }]);
  await client.query('COMMIT');
  await closed;
  expect(await client.value('SELECT pg_backend_pid()')).not.toBe(pid);
});

test('KILL ends every connection of a database and leaves it paused', async () => {
  const pgweir = await start();
  const [client, bystander] = [await pgweir.connect(APP), await pgweir.connect({ database: 'other-app' })];
  const pid = await client.value('BEGIN; SELECT pg_backend_pid()');
  await pgweir.console('KILL app');
  expect(errorOf(await client.readToEnd())).toMatchObject({ severity: 'FATAL', message: 'database removed' });
  await cluster.primary.until(`SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = ${pid}`);
  expect(await bystander.value('SELECT 1')).toBe('1');
  expect((await pgweir.console('SHOW DATABASES'))[0]).toMatchObject({ name: 'app', paused: '1' });
  await pgweir.console('RESUME app');
  expect(await (await pgweir.connect(APP)).value('SELECT 2')).toBe('2');
});

test('KILL_CLIENT ends one client, on the console or off it', async () => {
  const pgweir = await start();
  const victims = [await pgweir.connect(APP), await pgweir.connect(CONSOLE)];
  const rows = await pgweir.console('SHOW CLIENTS');
  for (const [index, victim] of victims.entries()) {
    await pgweir.console(`KILL_CLIENT ${rows[index]?.id}`);
    expect(errorOf(await victim.readToEnd())).toMatchObject({ code: '57P01', message: 'admin forced disconnect' });
  }
  await expect(pgweir.console('KILL_CLIENT 9999')).rejects.toThrow('client not found');
});

test('SET takes effect at once and lasts until a reload, and a bad value changes nothing', async () => {
  const pgweir = await start();
  const size = async () => (await pgweir.console('SHOW DATABASES'))[0]?.pool_size;
  await pgweir.console("SET default_pool_size TO '3'");
  await expect(pgweir.console('SET default_pool_size=many')).rejects.toMatchObject({
    message: 'SET failed',
    detail: expect.stringContaining('many'),
  });
  expect(await size()).toBe('3');
  await pgweir.console('RELOAD');
  expect(await size()).toBe('20');
});
