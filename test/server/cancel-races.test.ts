import { expect, test } from 'vitest';
import {
  closeGate,
  connect,
  errorOf,
  msg,
  startCluster,
  startPgweir,
  statusOf,
  typesOf,
  waitFor,
} from '../harness/index.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql('CREATE TABLE done (n int)');

const start = () => startPgweir({ cluster, settings: { pool_mode: 'transaction', default_pool_size: 1 } });

test("a cancel that lands on pgweir's own SET fails the client's query, which never runs", async () => {
  const pgweir = await start();
  const client = await pgweir.connect();
  await client.rows('INSERT INTO done VALUES (1)');
  await client.rows("SET default_text_search_config = 'pg_catalog.german'");
  await pgweir.console('RECONNECT');
  await pgweir.console('WAIT_CLOSE');
  // A new backend reads this catalog to check the setting.
  const locker = await connect(primary);
  await locker.rows('BEGIN; LOCK pg_ts_config');
  client.send(msg.query('INSERT INTO done VALUES (2)'));
  await primary.until("SELECT count(*) = 1 FROM pg_locks WHERE NOT granted AND relation = 'pg_ts_config'::regclass");
  await client.cancel();
  await locker.rows('ROLLBACK');

  const replies = await client.readUntil('Z');
  expect([typesOf(replies), errorOf(replies)?.code, statusOf(replies)]).toEqual(['EZ', '57014', 'I']);
  expect(await client.value('SHOW default_text_search_config')).toBe('pg_catalog.german');
  expect(await client.value('SELECT count(*) FROM done')).toBe('1');
});

test('a burst of cancels, with good keys and bad, ends one query and disturbs nobody else', async () => {
  const pgweir = await start();
  const [target, bystander] = [await pgweir.connect(), await pgweir.connect()];
  const gate = await closeGate(primary);
  const running = target.query(gate.sql);
  await gate.waiting();
  const queued = bystander.value('SELECT 1');
  await waitFor(async () => (await pgweir.console('SHOW POOLS')).some(({ cl_waiting }) => cl_waiting === '1'));
  const keyOf = (index: number) => (index % 2 === 0 ? target.key : Buffer.alloc(8, index));
  await Promise.all(Array.from({ length: 100 }, (_, index) => target.cancel(pgweir, keyOf(index))));

  expect([errorOf(await running)?.code, await queued]).toEqual(['57014', '1']);
  expect(await target.value('SELECT 2')).toBe('2');
});
