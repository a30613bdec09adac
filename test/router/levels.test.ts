import { describe, expect, test } from 'vitest';
import { type Client, errorOf, msg, rowsOf, waitFor } from '../harness/index.ts';
import { startSite, WHERE } from './site.ts';

const site = await startSite(`
  CREATE TABLE quiet AS SELECT 1 AS id;
  CREATE VIEW seen AS SELECT * FROM t;
`);
const { primary, first, second, where, servers } = site;
const READ = 'SELECT v FROM t WHERE id = 1';
const QUIET = 'SELECT inet_server_port() FROM quiet';

let serial = 0;
const update = () => `UPDATE t SET v = '${++serial}' WHERE id = 1`;

/** Both replicas are in use, and then stop replaying. */
async function startFrozen(read_consistency: string) {
  const warm = await site.startWarm({ settings: { read_consistency } });
  await site.untilServedBy(warm.client, undefined, QUIET);
  await site.pause(first, second);
  return { ...warm, other: await warm.pgweir.app() };
}

const isFresh = async (client: Client, sql = READ) => (await client.value(sql)) === `${serial}`;

test.each([
  { level: 'eventual', own: false, neighbours: false, outside: false },
  { level: 'session', own: true, neighbours: false, outside: false },
  { level: 'instance', own: true, neighbours: true, outside: false },
  { level: 'global', own: true, neighbours: true, outside: true },
])('with replay paused, $level shows the writes that it promises and no others', async ({ level, ...promised }) => {
  const { client, other } = await startFrozen(level);
  await primary.sql(update());
  const outside = await isFresh(client);
  await other.rows(update());
  const neighbours = await isFresh(client);
  await client.rows(update());
  expect({ own: await isFresh(client), neighbours, outside }).toEqual(promised);
});

describe('at the default level', () => {
  test.each([
    ['in a transaction', () => ['BEGIN', update(), 'COMMIT']],
    ['without waiting for the disk', () => ['SET synchronous_commit = off', update()]],
    ['through a view', () => [update().replace('UPDATE t', 'UPDATE seen')]],
    ['by dynamic SQL', () => [`DO $$ BEGIN EXECUTE $q$${update()}$q$ || ''; END $$`]],
    ['and chained to another transaction', () => ['BEGIN', update(), 'COMMIT AND CHAIN']],
  ])('a write made %s is seen by a new connection', async (_, statements) => {
    const { pgweir, client } = await startFrozen('instance');
    for (const sql of statements()) await client.rows(sql);
    const fresh = await pgweir.app();
    expect(await isFresh(fresh)).toBe(true);
    expect(await isFresh(fresh, READ.replace('FROM t', 'FROM seen'))).toBe(true);
    await fresh.rows('BEGIN READ ONLY');
    expect(await isFresh(fresh)).toBe(true);
  });

  test('a read sees the write before it in a pipeline', async () => {
    const { client } = await startFrozen('instance');
    client.send(msg.query(READ), msg.run(update()), msg.sync(), msg.run(READ), msg.sync());
    expect(rowsOf(await client.readUntil('Z', 3)).at(-1)).toEqual([`${serial}`]);
  });

  test('a READ COMMITTED transaction on a replica sees a write made after it began', async () => {
    const { client, other } = await startFrozen('instance');
    await client.rows('BEGIN READ ONLY');
    expect(await where(client)).toBe('replica');
    await other.rows(update());
    expect(await isFresh(client)).toBe(true);
  });

  test('a transaction that cannot move waits for its replica, but not for ever', async () => {
    const { pgweir, client } = await site.startWarm({ settings: { max_replica_lag: 1 } });
    await client.rows('BEGIN READ ONLY');
    expect(await where(client, 'SELECT inet_server_port(), now()')).toBe('replica');
    const other = await pgweir.app();
    await other.rows(update());
    expect(await isFresh(client)).toBe(true);
    await site.pause(first, second);
    await other.rows(update());
    expect(errorOf(await client.query(READ))?.code).toBe('40001');
  });

  test('a REPEATABLE READ transaction starts only where every table is fresh', async () => {
    const { client, other } = await startFrozen('instance');
    await other.rows(update());
    await client.rows('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY');
    expect(await where(client, QUIET)).toBe('primary');
    expect(await isFresh(client)).toBe(true);
  });

  test('a table can be read as soon as it is made or altered', async () => {
    const { client, other } = await startFrozen('instance');
    await client.rows('CREATE TABLE newborn AS SELECT 1 AS n');
    expect(await other.value('SELECT n FROM newborn')).toBe('1');
    await client.rows('ALTER TABLE quiet ADD extra int DEFAULT 5');
    expect(await other.value('SELECT extra FROM quiet')).toBe('5');
  });

  test('a table made around pgweir can be read before the replicas have it', async () => {
    const { client } = await startFrozen('instance');
    await primary.sql('SET ROLE app; CREATE TABLE stranger AS SELECT 1 AS n');
    expect(await client.value('SELECT n FROM stranger')).toBe('1');
  });

  test('a busy table leaves reads of a quiet one on the replicas', async () => {
    const { client } = await startFrozen('instance');
    await client.rows(update());
    expect([await where(client), await where(client, QUIET)]).toEqual(['primary', 'replica']);
  });

  test('a replica that is behind is skipped, and used again once it has caught up', async () => {
    const { client } = await startFrozen('instance');
    await client.rows(update());
    await second.resumeReplay();
    await site.untilServedBy(client, [second]);
    expect(await servers(client)).toEqual(['standby2']);
    await first.resumeReplay();
    await site.untilServedBy(client, [first]);
  });

  test('reads return to the replicas without waiting for a scheduled probe', async () => {
    const { client } = await site.startWarm({ settings: { health_check_interval: 3600 } });
    await client.rows(update());
    await site.untilServedBy(client);
  });
});

describe('pgweir.read_consistency', () => {
  test('sets the level of one client, until RESET', async () => {
    const { client, other } = await startFrozen('instance');
    await client.rows(update());
    await client.rows("SET pgweir.read_consistency = 'eventual'");
    expect([await isFresh(client), await isFresh(other)]).toEqual([false, true]);
    expect(await client.value('SHOW pgweir.read_consistency')).toBe('eventual');
    await client.rows('RESET pgweir.read_consistency');
    expect(await isFresh(client)).toBe(true);
  });

  test('can be given at login', async () => {
    const { pgweir } = await startFrozen('eventual');
    await primary.sql(update());
    expect(await isFresh(await pgweir.app({ options: '-c pgweir.read_consistency=global' }))).toBe(true);
  });

  test('is not weakened by a misspelt value', async () => {
    const { client } = await startFrozen('instance');
    await client.query("SET pgweir.read_consistency = 'evental'");
    await client.rows(update());
    expect(await isFresh(client)).toBe(true);
  });
});

describe('max_replica_lag', () => {
  test('takes a late replica out, while an idle primary makes none late', async () => {
    const { client } = await site.startWarm({ settings: { read_consistency: 'eventual', max_replica_lag: 0.2 } });
    await site.pause(first);
    await primary.sql(update());
    await waitFor(async () => (await servers(client)).join() === 'standby2');
    await first.resumeReplay();
    await site.untilServedBy(client);
  });
});

describe('EXPLAIN (PGWEIR)', () => {
  const explain = async (client: Client, sql: string) => {
    const replies = await client.query(`EXPLAIN (PGWEIR) ${sql}`);
    expect(errorOf(replies)).toBeUndefined();
    return rowsOf(replies).flat().join('\n');
  };

  test('names what a statement touches and where it would go, and does not run it', async () => {
    const { client } = await site.startWarm();
    expect(await explain(client, WHERE)).toMatch(/reads\W+public\.t\b.*replica/is);
    expect(await explain(client, 'DELETE FROM t')).toMatch(/writes\W+public\.t\b.*primary/is);
    expect(await explain(client, 'SELECT * FROM t FOR UPDATE')).toMatch(/primary.*lock/is);
    expect(await primary.value('SELECT count(*) FROM t')).toBe('2');
  });
});
