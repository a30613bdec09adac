/** How much a proxy grows while a client leaves a 1 GB result unread, and then reads it. */
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import type { Cluster } from '../src/cli/demo/cluster.ts';
import { familyOf, peakMemory, usageOf, watch } from './proc.ts';
import { line, megabytes } from './report.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import type { Target } from './scenarios.ts';
import { LOGIN, obstacle, startTarget } from './targets.ts';

const ROWS = 16_384;
const GIGABYTE = `SELECT repeat('x', 65536) FROM generate_series(1, ${ROWS})`;

export async function runStoppedReader(targets: readonly Target[], options: RunOptions): Promise<void> {
  const cluster = await benchCluster(options);
  try {
    console.log(`\n${line('stopped-reader, RSS in MB', ['before', '+ stopped', '+ reading'])}`);
    for (const target of targets.filter(({ kind }) => kind !== 'direct')) {
      const problem = obstacle(target, 'simple');
      console.log(line(`  ${target.name}`, problem ? [problem] : await growthOf(target, cluster, options.seconds)));
    }
  } finally {
    await cluster.destroy();
  }
}

async function growthOf(target: Target, cluster: Cluster, seconds: number): Promise<string[]> {
  const { port, pid = NaN, stop } = await startTarget(target, { cluster, clients: 1 });
  const client = new pg.Client({ ...LOGIN, host: '127.0.0.1', port, ssl: false });
  try {
    await client.connect();
    await client.query('SELECT 1');
    const pids = familyOf(pid);
    const before = usageOf(pids).residentBytes;

    client.connection.stream.pause();
    const rows = countRows(client);
    const stopped = await watch(pids, () => delay(seconds * 1000));
    client.connection.stream.resume();
    const reading = await watch(pids, () => rows);
    if ((await rows) !== ROWS) throw new Error(`${target.name} delivered ${await rows} of ${ROWS} rows`);
    return [before, peakMemory(stopped) - before, peakMemory(reading) - before].map(megabytes);
  } finally {
    await client.end();
    await stop();
  }
}

/** With a listener for rows, node-postgres does not keep them. */
function countRows(client: pg.Client): Promise<number> {
  return new Promise((resolve, reject) => {
    let count = 0;
    const query = client.query(new pg.Query(GIGABYTE));
    query.on('row', () => count++);
    query.on('end', () => resolve(count));
    query.on('error', reject);
  });
}
