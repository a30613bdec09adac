/** How long after a promotion a waiting write is answered. */
import { setTimeout as delay } from 'node:timers/promises';
import pg from 'pg';
import { line } from './report.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import type { Target } from './scenarios.ts';
import { LOGIN, startTarget } from './targets.ts';

/** Stands for the time that a cluster manager takes to decide. */
const OUTAGE_MS = 1000;

export async function runFailover(targets: readonly Target[], options: RunOptions): Promise<void> {
  console.log(`\n${line('failover, ms to a write', ['least', 'most'])}`);
  for (const target of targets.filter(({ kind }) => kind === 'pgweir')) {
    const times: number[] = [];
    for (let round = 0; round < options.rounds; round++) times.push(await timeToWrite(target, options));
    const range = [Math.min(...times), Math.max(...times)].map((ms) => ms.toFixed(0));
    console.log(line(`  ${target.name}`, range));
  }
}

/** The clock starts when the promotion is asked for, so it includes PostgreSQL's part. */
async function timeToWrite(target: Target, options: RunOptions): Promise<number> {
  const cluster = await benchCluster(options, {}, 1);
  const { port, stop } = await startTarget(target, { cluster, clients: 1 });
  const client = new pg.Client({ ...LOGIN, host: '127.0.0.1', port, ssl: false });
  try {
    await client.connect();
    await client.query('CREATE TABLE beats (at timestamptz DEFAULT now())');
    for (const standby of cluster.standbys) await standby.catchUp(cluster.primary);
    await cluster.primary.crash();
    const answered = client.query('INSERT INTO beats DEFAULT VALUES').then(() => performance.now());
    await Promise.race([answered, delay(OUTAGE_MS)]);
    const promotedAt = performance.now();
    const [answeredAt] = await Promise.all([answered, cluster.standbys[0]?.promote()]);
    return answeredAt - promotedAt;
  } finally {
    await client.end();
    await stop();
    await cluster.destroy();
  }
}
