import { describe, expect, test } from 'vitest';
import { errorOf, msg, noticesOf, startCluster, waitFor } from '../harness/index.ts';
import { hold, pidOf, startPool } from './pools.ts';

const cluster = await startCluster();

describe.each(['session', 'transaction'])('in %s mode', (pool_mode) => {
  test('a pool grows to its size and no further', async () => {
    const pgweir = await startPool(cluster, { pool_mode, default_pool_size: 3 });
    const holders = await pgweir.clients(3);
    const pids = await Promise.all(holders.map(hold));
    const waiting = (await pgweir.clients(10)).map((client) => pidOf(client).finally(() => client.end()));
    await pgweir.queueReaches(10);
    expect((await pgweir.backends()).sort()).toEqual(pids.toSorted());

    for (const holder of holders) await holder.query('COMMIT').then(() => holder.end());
    expect(pids).toEqual(expect.arrayContaining(await Promise.all(waiting)));
  });

  test('waiting clients are served in the order they came', async () => {
    const pgweir = await startPool(cluster, { pool_mode, default_pool_size: 1 });
    const holder = await pgweir.connect();
    await holder.rows(`CREATE SEQUENCE ${pool_mode}_turn`);
    await hold(holder);
    const turns = [];
    for (const client of (await pgweir.clients(6)).reverse()) {
      turns.push(client.value(`SELECT nextval('${pool_mode}_turn')`).finally(() => client.end()));
      await pgweir.queueReaches(turns.length);
    }
    await holder.end();
    expect(await Promise.all(turns)).toEqual(['1', '2', '3', '4', '5', '6']);
  });

  test('a client that waits too long gets query_wait_timeout, and the holder is unharmed', async () => {
    const pgweir = await startPool(cluster, { pool_mode, default_pool_size: 1, query_wait_timeout: 1 });
    const [holder, late] = [await pgweir.connect(), await pgweir.connect()];
    const pid = await hold(holder);
    late.send(msg.query('SELECT 1'));
    expect(errorOf(await late.readUntil('E'))).toMatchObject({ code: '53300', message: 'query_wait_timeout' });
    await pgweir.queueReaches(0);
    expect(await pidOf(holder)).toBe(pid);
  });

  test('the reserve opens for clients that have waited, up to its size', async () => {
    const reserve = { reserve_pool_size: 1, reserve_pool_timeout: 0.1 };
    const pgweir = await startPool(cluster, { pool_mode, default_pool_size: 1, ...reserve });
    const [first, second, third] = [await pgweir.connect(), await pgweir.connect(), await pgweir.connect()];
    expect(await hold(first)).not.toBe(await hold(second));

    const waiting = third.value('SELECT 3');
    await waitFor(async () => (await pgweir.console('SHOW POOLS')).some(({ maxwait }) => Number(maxwait) >= 1));
    expect(await pgweir.backends()).toHaveLength(2);
    await first.end();
    expect(await waiting).toBe('3');
  });
});

test('a client that has just released a backend goes behind one that waits', async () => {
  const pgweir = await startPool(cluster, { pool_mode: 'transaction', default_pool_size: 1 });
  const [greedy, patient] = [await pgweir.connect(), await pgweir.connect()];
  await greedy.rows('CREATE SEQUENCE turn');
  await hold(greedy);
  const turn = patient.value("SELECT nextval('turn')");
  await pgweir.queueReaches(1);
  await greedy.query('COMMIT');
  expect([await greedy.value("SELECT nextval('turn')"), await turn]).toEqual(['2', '1']);
});

test('the reserve stays shut until its timeout, and a waiting client is told that it is queued', async () => {
  const reserve = { reserve_pool_size: 1, reserve_pool_timeout: 600 };
  const pgweir = await startPool(cluster, { default_pool_size: 1, query_wait_notify: 1, ...reserve });
  const [holder, waiter] = [await pgweir.connect(), await pgweir.connect()];
  await hold(holder);
  waiter.send(msg.query('SELECT 1'));
  expect(noticesOf(await waiter.readUntil('N'))[0]?.message).toContain('client being queued');
  expect(await pgweir.backends()).toHaveLength(1);
});

test('min_pool_size backends are opened unasked, and replaced when lost', async () => {
  const pgweir = await startPool(cluster, { min_pool_size: 3 });
  await pgweir.backendCountReaches(3);
  const [lost] = await pgweir.backends();
  await cluster.primary.sql(`SELECT pg_terminate_backend(${lost}, 10000)`);
  await pgweir.backendCountReaches(3);
  expect(await pgweir.backends()).not.toContain(lost);
});

test('max_db_connections caps the pools of a database together, and an idle backend makes way', async () => {
  await cluster.primary.sql('CREATE USER ann');
  const more = { databases: { postgres: { max_db_connections: 1 } }, userlist: { ann: '' } };
  const pgweir = await startPool(cluster, { pool_mode: 'transaction' }, more);
  const [ann, holder] = [await pgweir.connect({ user: 'ann' }), await pgweir.connect()];
  await hold(holder);
  const waiting = ann.value('SELECT user');
  await pgweir.queueReaches(1);
  await holder.query('COMMIT');
  expect(await waiting).toBe('ann');
});

test('a client beyond max_client_conn is refused until another leaves', async () => {
  const pgweir = await startPool(cluster, { max_client_conn: 2 });
  const [first] = await pgweir.clients(2);
  const refusal = { code: '53300', message: 'no more connections allowed (max_client_conn)' };
  await expect(pgweir.connect()).rejects.toMatchObject(refusal);
  await first?.end();
  expect(await (await waitFor(() => pgweir.connect())).value('SELECT 1')).toBe('1');
});
