/** What clients that block on a locked table cost the others, with read batching on and off. */
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type { ClusterNode } from '../src/cli/demo/cluster-node.ts';
import { createScratch } from '../src/cli/demo/scratch.ts';
import { connect } from './client.ts';
import { type Cell, pgbench } from './pgbench.ts';
import { Proxies } from './proxies.ts';
import { line } from './report.ts';
import { allRan, interleave, medianOf, quantile, type Series } from './rounds.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import { PGWEIR, type Scenario } from './scenarios.ts';

export const LOCKED: Scenario = {
  name: 'locked',
  workload: ['--builtin=select-only'],
  queriesPerTransaction: 1,
  protocols: ['simple'],
  clients: [50],
  targets: [
    { ...PGWEIR, name: 'batching-on', settings: { read_batching: 1 } },
    { ...PGWEIR, name: 'batching-off', settings: { read_batching: 0 } },
  ],
};

/** In milliseconds since the epoch. */
interface Span {
  readonly from: number;
  readonly to: number;
}

interface Lock extends Span {
  /** Backends that were waiting for it when it was given up. */
  readonly waiters: number;
}

/** The latencies, in milliseconds, are those of the clients that do not read the locked table. */
interface Run {
  readonly p99: number;
  readonly p99WhileLocked: number;
  readonly max: number;
  readonly locks: readonly Lock[];
}

const HEADINGS = ['p99 ms', 'over base', 'p99 locked', 'over base', 'max ms', 'locks', 'waiters'];
const WARM_UP_MS = 1000;
const LOCKED_MS = 800;
/** A shape that stalls is not batched for a second, and for longer if it stalls again within the next second. */
const FREE_MS = 2200;

/** False if any run failed. */
export async function runLocked(scenario: Scenario, options: RunOptions): Promise<boolean> {
  const cluster = await benchCluster(options, { shared_buffers: '512MB', max_connections: 200 });
  const proxies = new Proxies({ cluster, clients: Math.max(...scenario.clients), profile: options.profile });
  try {
    await pgbench(cluster.primary.port, ['--initialize', '--quiet', `--scale=${options.scale}`]);
    await cluster.primary.sql(`CREATE TABLE contested (id int PRIMARY KEY);
      INSERT INTO contested SELECT generate_series(1, 1000); ANALYZE contested; CHECKPOINT`);
    let passed = true;
    for (const protocol of scenario.protocols) {
      for (const clients of scenario.clients) {
        const cell: Cell = { scenario, protocol, clients };
        const all = await interleave(scenario.targets, protocol, options.rounds, async (target) =>
          runOnce(cell, (await proxies.of(target)).port, cluster.primary, options.seconds),
        );
        report(cell, all);
        passed &&= allRan(all);
      }
    }
    return passed;
  } finally {
    await proxies.stop();
    await cluster.destroy();
  }
}

async function runOnce(cell: Cell, port: number, primary: ClusterNode, seconds: number): Promise<Run> {
  const logs = await createScratch('pgbench');
  const blocked = Math.ceil(cell.clients / 10);
  const common = ['--no-vacuum', `--protocol=${cell.protocol}`];
  const logged = [...cell.scenario.workload, '--log', `--log-prefix=${join(logs.path, 'others')}`];
  try {
    const load = Promise.all([
      pgbench(port, [...common, ...logged, `--client=${cell.clients - blocked}`], seconds),
      // These log in sooner, and must not stop sooner.
      pgbench(port, [...common, '--file=locked-read.sql', `--client=${blocked}`], seconds + 1),
    ]);
    while (!(await hasBegun(logs.path))) await Promise.race([load, delay(10)]);
    const from = Date.now() + WARM_UP_MS;
    const window: Span = { from, to: from + seconds * 1000 };
    const [locks] = await Promise.all([lockRepeatedly(primary, window), load]);

    const transactions = await readSpans(logs.path);
    const latenciesIn = (spans: readonly Span[]): number[] =>
      transactions.filter((t) => spans.some((s) => t.from < s.to && t.to > s.from)).map((t) => t.to - t.from);
    const all = latenciesIn([window]);
    return {
      p99: quantile(all, 0.99),
      p99WhileLocked: quantile(latenciesIn(locks), 0.99),
      max: quantile(all, 1),
      locks,
    };
  } finally {
    await logs.remove();
  }
}

async function hasBegun(logs: string): Promise<boolean> {
  const [name] = await readdir(logs);
  return name !== undefined && (await stat(join(logs, name))).size > 0;
}

async function readSpans(logs: string): Promise<Span[]> {
  const [name = ''] = await readdir(logs);
  const lines = (await readFile(join(logs, name), 'latin1')).trimEnd().split('\n');
  return lines.map((text): Span => {
    const [, , latency = NaN, , seconds = NaN, micros = NaN] = text.split(' ').map(Number);
    const to = seconds * 1000 + micros / 1000;
    return { from: to - latency / 1000, to };
  });
}

/** On a direct connection, so that the proxy has no warning. */
async function lockRepeatedly(primary: ClusterNode, window: Span): Promise<Lock[]> {
  const client = await connect(primary.port);
  const locks: Lock[] = [];
  try {
    for (let due = window.from; due + LOCKED_MS <= window.to; due += LOCKED_MS + FREE_MS) {
      await delay(Math.max(0, due - Date.now()));
      const from = Date.now();
      await client.query("BEGIN; SET LOCAL lock_timeout = '10s'; LOCK contested");
      await delay(LOCKED_MS);
      const { rowCount } = await client.query(
        "SELECT FROM pg_locks WHERE relation = 'contested'::regclass AND NOT granted",
      );
      await client.query('ROLLBACK');
      locks.push({ from, to: Date.now(), waiters: rowCount ?? 0 });
    }
  } finally {
    await client.end();
  }
  return locks;
}

/** Differences are taken within each round, against the last target. */
function report({ scenario, protocol, clients }: Cell, all: readonly Series<Run>[]): void {
  const baseline = all.findLast(({ problem }) => problem === undefined)?.runs;
  console.log(`\n${line(`${scenario.name}, ${protocol}, ${clients} cl.`, HEADINGS)}`);
  for (const { name, runs, problem } of all) {
    const compared = (figure: 'p99' | 'p99WhileLocked'): string[] => [
      medianOf(runs, (run) => run[figure]).toFixed(2),
      runs === baseline
        ? 'baseline'
        : medianOf(runs, (run, i) => run[figure] - (baseline?.[i]?.[figure] ?? NaN)).toFixed(2),
    ];
    const locks = runs.flatMap((run) => run.locks);
    const figures = [
      ...compared('p99'),
      ...compared('p99WhileLocked'),
      medianOf(runs, ({ max }) => max).toFixed(2),
      `${locks.length}`,
      `${medianOf(locks, ({ waiters }) => waiters)}`,
    ];
    console.log(line(`  ${name}`, problem ? [problem] : figures));
  }
}
