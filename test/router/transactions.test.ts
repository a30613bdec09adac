import { expect, test } from 'vitest';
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
