import { expect, test } from 'vitest';
import { type Client, msg, startCluster } from '../harness/index.ts';
import { extended, READ, RESET, startCaching } from './caching.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql(RESET);

const padded = (key: number) => `SELECT repeat(v, 300), ${key} FROM t WHERE id = 1`;
const keys = (from: number, count: number) => Array.from({ length: count }, (_, i) => from + i);

async function readAll(client: Client, list: number[]) {
  for (const key of list) await client.exchange(...extended('SELECT repeat(v, 300), $1 FROM t', { values: [key] }));
}

test('a scan of cold keys stays within the size, and does not evict the hot ones', async () => {
  const pgweir = await startCaching({ cluster, settings: { result_cache_size: '200kB' } });
  const [client, hot] = [await pgweir.connect(), keys(1, 20).map(padded)];
  for (const sql of hot) await pgweir.cached(client, sql);
  await readAll(client, keys(1, 400));
  expect(await pgweir.figure('evictions')).toBeGreaterThan(300);
  expect(await pgweir.figure('bytes')).toBeLessThanOrEqual(200 * 1024);
  for (const sql of hot) expect(await pgweir.isHit(client, sql)).toBe(true);

  await pgweir.admin.rows("SET result_cache_size = '10kB'");
  expect(await pgweir.figure('bytes')).toBeLessThanOrEqual(10 * 1024);
});

test('a shape that never hits stops being stored, until it does', async () => {
  const pgweir = await startCaching({ cluster });
  const client = await pgweir.connect();
  await readAll(client, keys(1, 600));
  const stores = await pgweir.figure('stores');
  await readAll(client, keys(1000, 200));
  expect((await pgweir.figure('stores')) - stores).toBeLessThan(10);
  await pgweir.untilHit(() => readAll(client, [5000]));
  await readAll(client, [5001]);
  expect((await pgweir.observe(() => readAll(client, [5001]))).hit).toBe(true);
});

test('a result over result_cache_max_entry arrives whole, and is not stored', async () => {
  const pgweir = await startCaching({ cluster, settings: { result_cache_max_entry: '100kB' } });
  const client = await pgweir.connect();
  const read = (length: number) => `SELECT repeat('x', ${length}) FROM t WHERE id = 1`;
  expect(await pgweir.cached(client, read(90_000))).toBe('x'.repeat(90_000));
  await pgweir.expectNoHit(async () => expect(await client.value(read(110_000))).toHaveLength(110_000));
  expect(await pgweir.figure('entries')).toBe(1);
});

test('a huge result that is not read holds the server back, blocks nobody else, and then arrives', async () => {
  const pgweir = await startCaching({ cluster, env: { NODE_OPTIONS: '--max-old-space-size=96' } });
  const [stopped, other] = [await pgweir.connect(), await pgweir.connect()];
  const huge = "SELECT repeat('x', 65536) FROM t, generate_series(1, 300)";
  await pgweir.cached(other, READ);
  stopped.socket.pause();
  stopped.send(msg.query(huge));
  const blocked = "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite'";
  await primary.until(blocked);
  const countRows = async (client: Client) => {
    let rows = 0;
    for (let { type } = await client.read(); type !== 'Z'; { type } = await client.read()) rows += Number(type === 'D');
    return rows;
  };
  other.send(msg.query(huge));
  expect([await countRows(other), await primary.value(blocked)]).toEqual([1500, true]);
  stopped.socket.resume();
  expect([await countRows(stopped), await pgweir.figure('entries')]).toEqual([1500, 1]);
});

test('hits that a client does not read are not piled up for it', async () => {
  const pgweir = await startCaching({ cluster });
  const [client, read] = [await pgweir.connect(), "SELECT repeat('x', 500000) FROM t WHERE id = 1"];
  await pgweir.cached(client, read);
  const before = await pgweir.figure('hits');
  client.socket.pause();
  client.send(...keys(1, 200).map(() => msg.query(read)));
  await pgweir.cached(await pgweir.connect(), READ);
  expect((await pgweir.figure('hits')) - before).toBeLessThan(100);
  client.socket.resume();
  for (const _ of keys(1, 200)) expect((await client.readUntil('Z')).length).toBe(4);
});

test('a client that stops reading a result that would be stored blocks no later reader of it', async () => {
  const settings = { result_cache_size: '256MB', result_cache_max_entry: '128MB' };
  const pgweir = await startCaching({ cluster, settings });
  const [stopped, other] = [await pgweir.connect(), await pgweir.connect()];
  const large = "SELECT repeat('x', 65536) FROM t, generate_series(1, 100)";
  await pgweir.cached(other, READ);
  stopped.socket.pause();
  stopped.send(msg.query(large));
  await primary.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite'");
  expect(await other.rows(large)).toHaveLength(500);
  stopped.destroy();
});
