/** Reloads that change where, or as whom, an entry's clients are served. */
import { expect, test } from 'vitest';
import { startCaching } from '../cache/caching.ts';
import { type ClusterNode, errorOf, msg, type Pgweir, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster({ standbys: 1, hba: ['host all blue,green all scram-sha-256'] });
const replicas = `127.0.0.1:${(cluster.standbys[0] as ClusterNode).port}`;
await cluster.primary.sql(`CREATE ROLE blue LOGIN PASSWORD 'b'; CREATE ROLE green LOGIN PASSWORD 'g';
  CREATE TABLE t (id int); CREATE TABLE own AS SELECT unnest('{blue,green}'::text[]) AS name; GRANT ALL ON own TO PUBLIC;
  ALTER TABLE own ENABLE ROW LEVEL SECURITY; CREATE POLICY mine ON own USING (name = current_user)`);

type Entry = Record<string, string | number>;

const start = (postgres: Entry = {}) =>
  startPgweir({ cluster, databases: { postgres }, settings: { pool_mode: 'transaction' } });

async function reload(pgweir: Pgweir, postgres: Entry) {
  await pgweir.rewriteConfig({ databases: { postgres } });
  await pgweir.console('RELOAD');
}

const clientsOf = async (pgweir: Pgweir) =>
  (await pgweir.console('SHOW DATABASES')).find(({ name }) => name === 'postgres')?.current_client_connections;

const untilOneWaits = (pgweir: Pgweir) =>
  waitFor(async () => (await pgweir.console('SHOW POOLS')).some(({ cl_waiting }) => cl_waiting === '1'));

test('clients that are connected, or in line, go on as the new user of their entry', async () => {
  const sizes = { pool_size: 1, min_pool_size: 1 };
  const pgweir = await start({ user: 'blue', password: 'b', ...sizes });
  const [busy, waiting] = [await pgweir.connect(), await pgweir.connect()];
  for (const sql of ['SELECT current_user', 'BEGIN', 'SELECT 1']) await busy.rows(sql);
  const answer = waiting.value('SELECT current_user');
  await untilOneWaits(pgweir);
  await reload(pgweir, { user: 'green', password: 'g', ...sizes });
  expect(await answer).toBe('green');
  expect(await busy.value('SELECT current_user; COMMIT')).toBe('blue');
  expect(await busy.value('SELECT current_user')).toBe('green');
  await cluster.primary.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'blue'");
  expect(pgweir.stderr).not.toContain('no password');
});

test.for<[Entry, Entry]>([
  [{}, { replicas }],
  [{ replicas }, {}],
])('a client that PAUSE holds is served after a change from %j to %j', async ([before, after]) => {
  const pgweir = await start(before);
  const client = await pgweir.connect();
  await client.rows('SELECT 1');
  await pgweir.console('PAUSE postgres');
  const answer = client.value('INSERT INTO t VALUES (1) RETURNING id');
  await untilOneWaits(pgweir);
  await reload(pgweir, after);
  await untilOneWaits(pgweir);
  await pgweir.console('RESUME postgres');
  expect(await answer).toBe('1');
});

test.for(['PAUSE', 'WAIT_CLOSE'])('%s waits for a transaction from before the nodes changed', async (command) => {
  const pgweir = await start();
  const client = await pgweir.connect();
  await client.rows('BEGIN; INSERT INTO t VALUES (2)');
  await reload(pgweir, { replicas });
  const events: string[] = [];
  const done = pgweir.console(command).then(() => events.push(command));
  expect((await pgweir.console('SHOW SERVERS')).filter(({ state }) => state === 'active')).toHaveLength(1);
  events.push('COMMIT');
  await client.rows('COMMIT');
  await done;
  expect(events).toEqual(['COMMIT', command]);
});

test('listeners are disconnected when their entry is moved, rather than left to hear the old database', async () => {
  const pgweir = await start();
  const [listener, late] = [await pgweir.connect(), await pgweir.connect()];
  await listener.rows('LISTEN news');
  await late.rows('BEGIN; LISTEN news');
  await reload(pgweir, { dbname: 'template1' });
  late.send(msg.query('COMMIT'));
  for (const client of [listener, late]) expect(errorOf(await client.readToEnd())?.code).toBe('08006');
});

test.for(['BEGIN', 'SELECT pg_advisory_lock(1)'])(
  "a client that keeps the old user's backend after %s shares no cached result with the new user",
  async (keep) => {
    const read = 'SELECT name FROM own';
    const pgweir = await startCaching({ cluster, databases: { postgres: { user: 'blue', password: 'b' } } });
    const [old, scout, moved] = [await pgweir.connect(), await pgweir.connect(), await pgweir.connect()];
    for (const sql of [keep, 'SELECT pg_sleep(0)']) await old.rows(sql);
    await reload(pgweir, { user: 'green', password: 'g' });
    expect(await scout.value(read)).toBe('green');
    for (let round = 0; round < 3; round++) expect(await old.value(read)).toBe('blue');
    expect(await moved.value(read)).toBe('green');
  },
);

test('when its entry stops naming a user, a client goes on as itself, and is counted once', async () => {
  const pgweir = await start({ user: 'blue', password: 'b' });
  const client = await pgweir.connect();
  await reload(pgweir, {});
  expect(await client.value('SELECT current_user')).toBe('postgres');
  expect(await clientsOf(pgweir)).toBe('1');
  await client.end();
  await waitFor(async () => (await clientsOf(pgweir)) === '0');
});

test.for<Entry>([{ user: 'green', password: 'g' }, { replicas }])('a login in line survives %j', async (change) => {
  const blue = { user: 'blue', password: 'b' };
  const pgweir = await start(blue);
  await pgweir.console('PAUSE postgres');
  const login = pgweir.connect();
  await waitFor(async () => (await clientsOf(pgweir)) === '1');
  await reload(pgweir, { ...blue, ...change });
  await pgweir.console('RESUME postgres');
  expect(await (await login).value('SELECT current_user')).toBe(change.user ?? 'blue');
});
