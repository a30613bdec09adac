/** How long after a write is acknowledged the last of three caching instances stops giving the old value. */
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import { line } from './report.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import { type Endpoint, LOGIN, startTarget } from './targets.ts';

const INSTANCES = 3;
const READ = 'SELECT n FROM counter';
/** Lets every echo of the last write arrive, so that the next one finds the caches full. */
const REST_MS = 30;
const GIVE_UP_MS = 10_000;

export async function runCacheSpread(options: RunOptions): Promise<void> {
  console.log(`\n${line('cache-spread, 3 instances', ['writes', 'p50 ms', 'p99 ms', 'max ms', 'hit %'])}`);
  await runMode('notify', options);
  await runMode('wal', options);
}

async function runMode(follow: 'notify' | 'wal', options: RunOptions): Promise<void> {
  const cluster = await benchCluster(options, { wal_level: 'logical' });
  const endpoints: Endpoint[] = [];
  const clients: pg.Client[] = [];
  const connect = async (port: number, database: string = LOGIN.database): Promise<pg.Client> => {
    const client = new pg.Client({ ...LOGIN, database, host: '127.0.0.1', port, ssl: false });
    await client.connect();
    clients.push(client);
    return client;
  };
  try {
    await cluster.primary.sql('CREATE TABLE counter AS SELECT 0 AS n');
    const settings = { result_cache: 1, result_cache_follow: follow };
    for (let i = 0; i < INSTANCES; i++) {
      endpoints.push(await startTarget({ name: 'pgweir', kind: 'pgweir', settings }, { cluster, clients: 2 }));
    }
    const readers = await Promise.all(endpoints.map(({ port }) => connect(port)));
    const consoles = await Promise.all(endpoints.map(({ port }) => connect(port, 'pgweir')));
    const ways = { 'through one': endpoints[0], ...(follow === 'wal' && { directly: cluster.primary }) };
    for (const [way, { port } = cluster.primary] of Object.entries(ways)) {
      const figures = await sample(await connect(port), readers, consoles, options.rounds * options.seconds * 1000);
      console.log(line(`  ${follow}, ${way}`, figures));
    }
  } finally {
    await Promise.all(clients.map((client) => client.end()));
    await Promise.all(endpoints.map(({ stop }) => stop()));
    await cluster.destroy();
  }
}

/** The last figure shows that there was something to invalidate: it is the share of hits just before each write. */
async function sample(writer: pg.Client, readers: pg.Client[], consoles: pg.Client[], ms: number): Promise<string[]> {
  const readAll = (): Promise<number[]> => Promise.all(readers.map(read));
  const hitsOfEach = (): Promise<number[]> => Promise.all(consoles.map(hitsOf));
  await until(async () => (await readAll().then(hitsOfEach)).every((hits) => hits > 0));

  const times: number[] = [];
  let hits = 0;
  for (const end = performance.now() + ms; performance.now() < end; ) {
    await delay(REST_MS);
    const before = await readAll().then(hitsOfEach);
    hits += (await readAll().then(hitsOfEach)).filter((count, i) => count > (before[i] ?? 0)).length;
    const { rows } = await writer.query<{ n: number }>('UPDATE counter SET n = n + 1 RETURNING n');
    const began = performance.now();
    await Promise.all(readers.map((reader) => until(async () => (await read(reader)) === rows[0]?.n)));
    times.push(performance.now() - began);
  }
  times.sort((a, b) => a - b);
  const percentile = (share: number): string => (times[Math.ceil(share * times.length) - 1] ?? NaN).toFixed(1);
  const hitShare = (100 * hits) / (times.length * INSTANCES);
  return [`${times.length}`, ...[0.5, 0.99, 1].map(percentile), hitShare.toFixed(0)];
}

async function read(client: pg.Client): Promise<number> {
  return (await client.query<{ n: number }>(READ)).rows[0]?.n ?? NaN;
}

async function hitsOf(admin: pg.Client): Promise<number> {
  return Number((await admin.query<{ hits: string }>('SHOW CACHE')).rows[0]?.hits);
}

async function until(condition: () => Promise<boolean>): Promise<void> {
  const deadline = performance.now() + GIVE_UP_MS;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error('an instance gave no hit, or kept an old value');
    await delay(1);
  }
}
