import { expect, test } from 'vitest';
import { closeGate, connect, errorOf, msg, startCluster, startPgweir } from '../harness/index.ts';
import { hold, pidOf, startPool } from './pools.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql('CREATE USER ann; CREATE USER bob; CREATE TABLE t (id int)');
await primary.sql('CREATE DATABASE other');

test('in session mode, the default, a client keeps its backend until it leaves', async () => {
  const pgweir = await startPool(cluster, { default_pool_size: 1 });
  const [first, second] = [await pgweir.connect(), await pgweir.connect()];
  const pid = await pidOf(first);
  const waiting = pidOf(second);
  await pgweir.queueReaches(1);
  expect(await pidOf(first)).toBe(pid);
  await first.end();
  expect(await waiting).toBe(pid);
});

test('in transaction mode a client keeps its backend until its transaction ends, failed or not', async () => {
  const pgweir = await startPool(cluster, { pool_mode: 'transaction', default_pool_size: 1 });
  const [first, second] = [await pgweir.connect(), await pgweir.connect()];
  const pid = await hold(first);
  const waiting = pidOf(second);
  await pgweir.queueReaches(1);
  await first.query('SELECT 1/0');
  await pgweir.queueReaches(1);
  await first.query('ROLLBACK');
  expect([await waiting, await pidOf(first)]).toEqual([pid, pid]);
});

test('in transaction mode a client keeps its backend until Sync', async () => {
  const pgweir = await startPool(cluster, { pool_mode: 'transaction', default_pool_size: 1 });
  const [first, second] = [await pgweir.connect(), await pgweir.connect()];
  first.send(msg.run('SELECT 1'), msg.flush());
  await first.readUntil('C');
  const waiting = second.value('SELECT 2');
  await pgweir.queueReaches(1);
  await first.exchange(msg.sync());
  expect(await waiting).toBe('2');
});

test('in statement mode clients share a backend, and an open transaction is refused and undone', async () => {
  const pgweir = await startPool(cluster, { pool_mode: 'statement', default_pool_size: 1 });
  const [first, second] = [await pgweir.connect(), await pgweir.connect()];
  expect(await first.value('BEGIN; SELECT pg_backend_pid(); COMMIT')).toBe(await pidOf(second));

  first.send(msg.query('BEGIN; INSERT INTO t VALUES (1)'));
  expect(errorOf(await first.readToEnd())).toMatchObject({
    code: '0A000',
    message: 'transaction blocks not allowed in statement pooling mode',
  });
  expect(await second.value('SELECT count(*) FROM t')).toBe('0');
});

test("a user's mode wins over the database's, which wins over the global one", async () => {
  const pgweir = await startPgweir({
    cluster,
    databases: { postgres: {}, other: { pool_mode: 'transaction' } },
    users: { bob: { pool_mode: 'statement' } },
    userlist: { ann: '', bob: '' },
  });
  for (const [database, user] of [
    ['postgres', 'ann'],
    ['other', 'ann'],
    ['other', 'bob'],
  ]) {
    await pgweir.connect({ database, user });
  }
  const pools = (await pgweir.console('SHOW POOLS')).map((pool) => `${pool.database} ${pool.user} ${pool.pool_mode}`);
  expect(pools).toEqual(
    expect.arrayContaining(['postgres ann session', 'other ann transaction', 'other bob statement']),
  );
});

test('each database and user has a pool of its own', async () => {
  const settings = { pool_mode: 'transaction', default_pool_size: 1 };
  const pgweir = await startPgweir({ cluster, settings, userlist: { ann: '', bob: '' } });
  for (const database of ['postgres', 'other']) {
    for (const user of ['ann', 'bob']) {
      const client = await pgweir.connect({ database, user });
      expect(await client.rows('BEGIN; SELECT current_database() AS database, user')).toEqual([{ database, user }]);
    }
  }
});

test('a database with a forced user has one pool for all its clients', async () => {
  const pgweir = await startPgweir({
    cluster,
    settings: { pool_mode: 'transaction' },
    databases: { alias: { dbname: 'other', user: 'bob', pool_size: 1 } },
    userlist: { ann: '' },
  });
  const identity = 'SELECT current_database() AS database, user, pg_backend_pid() AS pid';
  const rows = await (await pgweir.connect({ database: 'alias', user: 'ann' })).rows(identity);
  expect(rows).toMatchObject([{ database: 'other', user: 'bob' }]);
  expect(await (await pgweir.connect({ database: 'alias' })).rows(identity)).toEqual(rows);
});

test.for(['session', 'transaction'])('Unix sockets work on both sides, in %s mode', async (mode, { skip }) => {
  if (process.env.PGWEIR_TEST_DOCKER_IMAGE) skip("the server's socket is inside its container");
  const databases = { postgres: { host: primary.socketDirectory } };
  const pgweir = await startPgweir({ cluster, settings: { pool_mode: mode }, databases });
  const client = await connect({ host: pgweir.directory, port: pgweir.port });
  expect(await client.value('SELECT inet_client_addr() IS NULL')).toBe('t');
  expect(await pgweir.console('SHOW CLIENTS')).toContainEqual(
    expect.objectContaining({ database: 'postgres', addr: 'unix' }),
  );

  const gate = await closeGate(primary);
  const running = client.query(gate.sql);
  await gate.waiting();
  await client.cancel();
  expect(errorOf(await running)?.code).toBe('57014');
});
