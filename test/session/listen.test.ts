import { expect, test } from 'vitest';
import { type Client, errorOf, type Message, msg, startCluster, typesOf } from '../harness/index.ts';
import { onTwoBackends, startPooler } from './support.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql('CREATE DATABASE elsewhere');
const pgweir = await startPooler(cluster, 2);

const HUBS = "FROM pg_stat_activity WHERE application_name = 'pgweir listener'";

/** Each notification as `channel:payload`. */
const notificationsOf = (messages: Message[]) =>
  messages
    .filter(({ type }) => type === 'A')
    .map(({ body }) => body.toString('latin1', 4, body.length - 1).replace('\0', ':'));

const hear = async (client: Client, count = 1) => notificationsOf(await client.readUntil('A', count));

test('an idle listener holds no backend, and the next user of its backend hears nothing', () =>
  onTwoBackends(pgweir, async ({ a, b, move }) => {
    await a.rows('LISTEN news');
    expect(typesOf(await b.query("NOTIFY news, 'one'"))).toBe('CZ');
    expect(await hear(a)).toEqual(['news:one']);
    expect(await b.rows('SELECT pg_listening_channels()')).toEqual([]);
    await move();
    expect(await a.value('SELECT pg_listening_channels()')).toBe('news');
  }));

test('a listener hears itself once, before ReadyForQuery', () =>
  onTwoBackends(pgweir, async ({ a }) => {
    expect(notificationsOf(await a.query("LISTEN news; NOTIFY news, 'one'"))).toEqual(['news:one']);
    expect(typesOf(await a.query("NOTIFY news, 'two'"))).toBe('CAZ');
  }));

test.for([
  ['LISTEN "Odd ""name"""', 'Odd "name"'],
  ['DO $$ BEGIN LISTEN inside; END $$', 'inside'],
  ["DO $$ BEGIN EXECUTE 'LISTEN ' || 'dynamic'; END $$", 'dynamic'],
  ['BEGIN; LISTEN committed; COMMIT', 'committed'],
])('%s is heard', ([sql, channel]) =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await a.rows(sql);
    await b.exchange(msg.run("SELECT pg_notify($1, 'x')", [channel]), msg.sync());
    expect(await hear(a)).toEqual([`${channel}:x`]);
  }),
);

test.for(['LISTEN news; UNLISTEN news', 'BEGIN; LISTEN news; ROLLBACK', 'UNLISTEN *', 'DISCARD ALL'])(
  'nothing is heard after %s',
  (sql) =>
    onTwoBackends(pgweir, async ({ a, b }) => {
      if (!sql.includes('news')) await a.rows('LISTEN news');
      await a.rows(sql);
      await a.rows('LISTEN last');
      await b.rows('NOTIFY news; NOTIFY last');
      expect(await hear(a)).toEqual(['last:']);
    }),
);

test('notifications wait for the end of a transaction', async () => {
  const [listener, witness] = [await pgweir.connect(), await pgweir.connect()];
  for (const client of [listener, witness]) await client.rows('LISTEN news');
  await listener.rows('BEGIN');
  await primary.sql("NOTIFY news, 'held'");
  await hear(witness);
  expect(typesOf(await listener.query('SELECT 1'))).toBe('TDCZ');
  expect(typesOf(await listener.query('COMMIT'))).toBe('CAZ');
});

test('a notification committed before UNLISTEN is not lost', async () => {
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  for (let round = 0; round < 30; round++) {
    await a.rows('LISTEN news');
    await b.rows(`NOTIFY news, '${round}'`);
    expect(notificationsOf(await a.query('UNLISTEN news'))).toEqual([`news:${round}`]);
  }
});

test('twenty busy listeners on two backends hear everything in order, through one connection', async () => {
  const listeners = await Promise.all(Array.from({ length: 20 }, () => pgweir.connect()));
  await Promise.all(listeners.map((client) => client.rows('LISTEN even; LISTEN odd')));
  await primary.until(`SELECT count(*) = 1 ${HUBS}`);
  const expected = Array.from({ length: 100 }, (_, i) => `${i % 2 ? 'odd' : 'even'}:${i}`);
  const notify = async () => {
    for (const each of expected) await primary.sql(`NOTIFY ${each.replace(':', ", '")}'`);
  };
  const listen = async (client: Client, index: number) => {
    const heard: string[] = [];
    for (let round = 0; round < 5; round++) {
      heard.push(...notificationsOf(await client.query(`LISTEN other_${index}_${round}`)));
    }
    expect([...heard, ...(await hear(client, expected.length - heard.length))]).toEqual(expected);
  };
  await Promise.all([notify(), ...listeners.map(listen)]);
});

test('each database has its own notifications', async () => {
  const [here, there] = [await pgweir.connect(), await pgweir.connect({ database: 'elsewhere' })];
  for (const client of [here, there]) await client.rows('LISTEN news');
  await primary.sql("NOTIFY news, 'here'");
  await primary.sql("NOTIFY news, 'there'", 'elsewhere');
  expect([await hear(here), await hear(there)]).toEqual([['news:here'], ['news:there']]);
});

test("channels and payloads come in the listener's encoding", () =>
  onTwoBackends(
    pgweir,
    async ({ a, b }) => {
      await a.query(Buffer.from('LISTEN "café"', 'latin1'));
      await b.rows(`NOTIFY "café", 'crème'`);
      expect(await hear(a)).toEqual(['café:crème']);
      await a.rows("SET client_encoding = 'UTF8'");
      await b.rows(`NOTIFY "café", 'crème'`);
      expect(await hear(a)).toEqual([Buffer.from('café:crème').toString('latin1')]);
      expect(await a.rows('SELECT pg_listening_channels() AS name')).toEqual([{ name: 'café' }]);
    },
    { parameters: { client_encoding: 'LATIN1' } },
  ));

test('listeners are disconnected when their connection is lost, and others are not', async () => {
  const [listener, other] = [await pgweir.connect(), await pgweir.connect()];
  await listener.rows('LISTEN news');
  await primary.sql(`SELECT pg_terminate_backend(pid) ${HUBS}`);
  expect(errorOf(await listener.readToEnd())?.severity).toBe('FATAL');
  await other.rows('LISTEN news');
  await primary.sql("NOTIFY news, 'again'");
  expect(await hear(other)).toEqual(['news:again']);
});

test('the listening connection closes with its last listener', async () => {
  const client = await pgweir.connect();
  await client.rows('LISTEN news');
  await primary.until(`SELECT count(*) = 1 ${HUBS}`);
  await client.rows('UNLISTEN news');
  await primary.until(`SELECT count(*) = 0 ${HUBS}`);
});
