import { describe, expect, test } from 'vitest';
import { type Client, errorOf, msg, rowsOf, typesOf, waitFor } from '../harness/index.ts';
import { startSite, WHERE } from './site.ts';

const site = await startSite();
const { pgweir, client: writer } = await site.startWarm({ settings: { max_replica_lag: 1 } });
const READ = 'SELECT v FROM t WHERE id = 1';
let lastValue = 0;

/** A read-only transaction that is open on a replica. After `now()` it can no longer move. */
async function openOnReplica(first = 'SELECT 1') {
  const client = await pgweir.app();
  await waitFor(async () => {
    await client.rows('BEGIN READ ONLY');
    await client.rows(first);
    if ((await site.where(client, WHERE)) === 'replica') return true;
    await client.rows('ROLLBACK');
    return false;
  });
  return client;
}

async function writeUnreplayed() {
  await site.pause(site.first, site.second);
  await writer.rows(`UPDATE t SET v = '${++lastValue}' WHERE id = 1`);
  return `${lastValue}`;
}

test.each([
  ['COMMIT AND CHAIN', 'SELECT 1'],
  ['SET TRANSACTION READ ONLY', 'SELECT now()'],
  ['BEGIN', 'SELECT now()'],
])('after %s, a replica that stays behind gives an error rather than an old row', async (sql, first) => {
  const client = await openOnReplica(first);
  await client.rows(sql);
  await writeUnreplayed();
  expect(errorOf(await client.query(READ))?.code).toBe('40001');
});

const afterCommit = (client: Client, sql: string) => client.exchange(msg.run('COMMIT'), msg.run(sql), msg.sync());

test.each(['SELECT 1', 'SELECT now()'])('a read that follows COMMIT in one group is fresh, after %s', async (first) => {
  const client = await openOnReplica(first);
  const written = await writeUnreplayed();
  const replies = await afterCommit(client, READ);
  expect([typesOf(replies), rowsOf(replies)]).toEqual(['12C12DCZ', [[written]]]);
});

test('a write that follows COMMIT in one group goes to the primary', async () => {
  const replies = await afterCommit(await openOnReplica('SELECT now()'), "UPDATE t SET v = 'c' WHERE id = 2");
  expect(typesOf(replies)).toBe('12C12CZ');
  expect(await site.primary.value('SELECT v FROM t WHERE id = 2')).toBe('c');
});

test('a transaction that cannot leave its replica may use a cursor, but not one that would keep the client there', async () => {
  const client = await openOnReplica('SELECT now()');
  for (const sql of ['DECLARE c CURSOR FOR SELECT 1', 'FETCH c', 'CLOSE c']) await client.rows(sql);
  expect(errorOf(await client.query('DECLARE c CURSOR WITH HOLD FOR SELECT 1'))?.code).toBe('0A000');
  await client.rows('ROLLBACK');
  await client.rows("UPDATE t SET v = 'd' WHERE id = 2");
});

test('a read that follows a Flush is checked like any other', async () => {
  const client = await openOnReplica('SELECT now()');
  const flushed = () => {
    client.send(msg.run(READ), msg.flush());
    return client.readUntil('C');
  };
  await flushed();
  await writer.rows(`UPDATE t SET v = '${++lastValue}' WHERE id = 1`);
  expect(rowsOf(await flushed())).toEqual([[`${lastValue}`]]);
  await writeUnreplayed();
  expect(errorOf(await client.exchange(msg.run(READ), msg.sync()))?.code).toBe('40001');
});

describe('a comment', () => {
  const ANYWHERE = '/* pgweir: replica */ SELECT 1';

  test('that allows a replica does not speak for the other reads before the Sync', async () => {
    const written = await writeUnreplayed();
    expect(rowsOf(await writer.exchange(msg.run(ANYWHERE), msg.run(READ), msg.sync()))).toEqual([['1'], [written]]);
  });

  test('that allows a replica does not make a lasting snapshot old', async () => {
    const client = await pgweir.app();
    await writer.rows(ANYWHERE);
    const written = await writeUnreplayed();
    for (const sql of ['BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY', ANYWHERE]) await client.rows(sql);
    expect(await client.value(READ)).toBe(written);
  });

  test.each(['BEGIN READ ONLY', 'SELECT 1 LIMIT 0'])('that asks for the primary is heeded after %s', async (first) => {
    const client = await pgweir.app({ 'pgweir.read_consistency': 'eventual' });
    const replies = await client.exchange(msg.run(first), msg.run(`/* pgweir: primary */ ${WHERE}`), msg.sync());
    expect(rowsOf(replies)).toEqual([[`${site.primary.port}`]]);
  });
});

describe('after a reload that', () => {
  async function reloadDuringTransaction(replicas: string | undefined, first: string) {
    const own = await site.startRouter({ nodes: [site.primary, site.first], settings: { max_replica_lag: 0 } });
    const [reader, other] = [await own.app(), await own.app()];
    await waitFor(async () => {
      for (const sql of ['ROLLBACK', 'BEGIN READ ONLY', first]) await reader.rows(sql);
      return (await site.where(reader)) === 'replica';
    });
    await own.rewriteConfig({ databases: { postgres: replicas === undefined ? {} : { replicas } } });
    await own.console('RELOAD');
    if (replicas === undefined) await site.pause(site.first);
    await other.rows(`UPDATE t SET v = '${++lastValue}' WHERE id = 1`);
    return reader;
  }

  test('changes its weight, a replica goes on serving its transactions', async () => {
    const reader = await reloadDuringTransaction(`127.0.0.1:${site.first.port}*2`, 'SELECT now()');
    expect(await reader.value(READ)).toBe(`${lastValue}`);
  });

  test('removes their replica, transactions move or fail, and give no old row', async () => {
    const movable = await reloadDuringTransaction(undefined, 'SELECT 1');
    expect(await movable.value(READ)).toBe(`${lastValue}`);
    await site.first.resumeReplay();
    const stuck = await reloadDuringTransaction(undefined, 'SELECT now()');
    expect(errorOf(await stuck.query(READ))?.code).toBe('40001');
  });
});
