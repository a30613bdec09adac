import { expect, test } from 'vitest';
import { connect, errorOf, msg, startCluster, startPgweir, startRelay, typesOf, waitFor } from '../harness/index.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql('CREATE TABLE journal (n int); CREATE TABLE counter AS SELECT 0 AS n');
const settings = { pool_mode: 'transaction', default_pool_size: 1 };

test('a request whose backend refuses the settings while its Bind waits runs once on the next', async () => {
  const pgweir = await startPgweir({ cluster, settings });
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  await a.rows("SET temp_buffers = '16MB'");
  await a.exchange(msg.parse('INSERT INTO journal VALUES (1)', 's'), msg.sync());
  await b.rows('DISCARD ALL');
  await b.rows('BEGIN; CREATE TEMP TABLE z ON COMMIT DROP AS SELECT 1; COMMIT');

  expect(typesOf(await a.exchange(msg.bind({ statement: 's' }), msg.execute(), msg.sync()))).toBe('2CZ');
  await pgweir.waitForLog("it failed a client's request");
  expect(await a.value('SELECT count(*) FROM journal')).toBe('1');
});

test.each([
  ['a NUL inside a name', msg.query('SELECT "a\0b"'), '08P01'],
  ['over a megabyte of names', Buffer.concat([msg.run(`SELECT ${'a+b,'.repeat(400_000)}1`), msg.sync()]), '42703'],
])('a text with %s, which has no shape, gets the answer of the server', async (_, bytes, code) => {
  const pgweir = await startPgweir({ cluster, settings: { ...settings, result_cache: 1 } });
  const client = await pgweir.connect();
  expect(errorOf(await client.exchange(bytes))?.code).toBe(code);
  expect(await client.value('SELECT 1')).toBe('1');
});

test('a write whose connection is reset while it waits for a lock is cancelled, not left to commit unseen', async () => {
  const relay = await startRelay(primary);
  const pgweir = await startPgweir({ cluster, server: relay, settings });
  const [writer, locker] = [await pgweir.connect(), await connect(primary)];
  await locker.rows('BEGIN; SELECT FROM counter FOR UPDATE');
  writer.send(msg.query('UPDATE counter SET n = 1'));
  const waiting = () => primary.value("SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
  await waitFor(async () => Number(await waiting()) === 1);

  relay.reset();
  expect(errorOf(await writer.readToEnd())?.code).toBe('08006');
  await waitFor(async () => Number(await waiting()) === 0);
  await locker.rows('COMMIT');
  expect(Number(await primary.value('SELECT n FROM counter'))).toBe(0);
});
