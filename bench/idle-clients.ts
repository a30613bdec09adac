/** What idle clients cost a proxy: in memory, and in the CPU that it spends on the queries of others. */
import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import type pg from 'pg';
import type { Cluster } from '../src/cli/demo/cluster.ts';
import { createScratch } from '../src/cli/demo/scratch.ts';
import { connect } from './client.ts';
import { type Measurement, measure, pgbench } from './pgbench.ts';
import { usageOf } from './proc.ts';
import { line, megabytes } from './report.ts';
import { allRan, interleave, medianOf, type Series } from './rounds.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import { PGBOUNCER, PGWEIR, type Protocol, type Scenario, type Target } from './scenarios.ts';
import { LOGIN, startTarget } from './targets.ts';

/** `clients` counts the idle ones. */
export const IDLE_CLIENTS: Scenario = {
  name: 'idle-clients',
  workload: ['--builtin=select-only'],
  queriesPerTransaction: 1,
  protocols: ['simple'],
  clients: [1000, 10_000],
  targets: [PGWEIR, PGBOUNCER],
};

interface Run {
  readonly idle: number;
  readonly bytesBefore: number;
  readonly bytesAfter: number;
  readonly load: Measurement;
}

const HEADINGS = ['MB before', 'MB after', 'MB added', 'MB loaded', 'tx/s', 'CPU µs/query', 'ratio'];
const ACTIVE_CLIENTS = 50;
const LOGINS_AT_ONCE = 20;

/** False if any run failed. */
export async function runIdleClients(scenario: Scenario, options: RunOptions): Promise<boolean> {
  const cluster = await benchCluster(options, { shared_buffers: '512MB' });
  const scratch = await createScratch('users');
  try {
    await pgbench(cluster.primary.port, ['--initialize', '--quiet', `--scale=${options.scale}`]);
    const [secret, authFile] = [quickSecret(), join(scratch.path, 'userlist.txt')];
    await cluster.primary.sql(`ALTER ROLE ${LOGIN.user} PASSWORD '${secret}'; CHECKPOINT`);
    await writeFile(authFile, `"${LOGIN.user}" "${secret}"\n`);
    const targets = scenario.targets
      .filter(({ kind }) => kind === 'pgweir' || kind === 'pgbouncer')
      .map((target): Target => ({ ...target, settings: { ...target.settings, auth_file: authFile } }));

    let passed = true;
    for (const protocol of scenario.protocols) {
      const all = await interleave(targets, protocol, options.rounds, async (target) => {
        const runs: Run[] = [];
        for (const idle of scenario.clients) runs.push(await runOnce(target, protocol, idle, cluster, options));
        return runs;
      });
      console.log(`\n${line(`${scenario.name}, ${protocol}`, HEADINGS)}`);
      for (const series of all) report(series);
      passed &&= allRan(all);
    }
    return passed;
  } finally {
    await scratch.remove();
    await cluster.destroy();
  }
}

/** A SCRAM secret of one iteration: the same exchange, without minutes of hashing for ten thousand logins. */
function quickSecret(): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(LOGIN.password, salt, 1, 32, 'sha256');
  const key = (name: string): Buffer => createHmac('sha256', salted).update(name).digest();
  const storedKey = createHash('sha256').update(key('Client Key')).digest('base64');
  return `SCRAM-SHA-256$1:${salt.toString('base64')}$${storedKey}:${key('Server Key').toString('base64')}`;
}

/** In a new process, which has served one client when its memory is first read. */
async function runOnce(
  target: Target,
  protocol: Protocol,
  idle: number,
  cluster: Cluster,
  options: RunOptions,
): Promise<Run> {
  const endpoint = await startTarget(target, { cluster, clients: idle + ACTIVE_CLIENTS, profile: options.profile });
  const residentAtRest = async (): Promise<number> => {
    await delay(1000);
    return usageOf([endpoint.pid ?? NaN]).residentBytes;
  };
  const clients: pg.Client[] = [];
  let [begun, lost] = [0, 0];
  const logInUpTo = async (count: number): Promise<void> => {
    while (begun < count) {
      const key = ++begun;
      const client = await connect(endpoint.port);
      clients.push(client.once('end', () => lost++));
      await client.query(`SELECT abalance FROM pgbench_accounts WHERE aid = ${key}`);
    }
  };
  try {
    await logInUpTo(1);
    const bytesBefore = await residentAtRest();
    await Promise.all(Array.from({ length: LOGINS_AT_ONCE }, () => logInUpTo(idle)));
    const bytesAfter = await residentAtRest();
    const load = await measure(
      { scenario: IDLE_CLIENTS, protocol, clients: ACTIVE_CLIENTS },
      endpoint,
      options.seconds,
    );
    if (lost > 0) throw new Error(`${lost} idle clients were disconnected`);
    return { idle, bytesBefore, bytesAfter, load };
  } finally {
    await Promise.all(clients.map((client) => client.end()));
    await endpoint.stop();
  }
}

/** The ratio is of CPU per query, within each round, to that with the first number of idle clients. */
function report({ name, runs: rounds, problem }: Series<Run[]>): void {
  if (problem) {
    console.log(line(`  ${name}`, [problem]));
    return;
  }
  for (const { idle } of rounds[0] ?? []) {
    const runs = rounds.flat().filter((run) => run.idle === idle);
    const figures = [
      megabytes(medianOf(runs, (run) => run.bytesBefore)),
      megabytes(medianOf(runs, (run) => run.bytesAfter)),
      megabytes(medianOf(runs, (run) => run.bytesAfter - run.bytesBefore)),
      megabytes(medianOf(runs, ({ load }) => load.residentBytes)),
      medianOf(runs, ({ load }) => load.transactionsPerSecond).toFixed(0),
      medianOf(runs, ({ load }) => load.cpuMicrosPerQuery).toFixed(1),
      medianOf(runs, ({ load }, i) => load.cpuMicrosPerQuery / (rounds[i]?.[0]?.load.cpuMicrosPerQuery ?? NaN)).toFixed(
        2,
      ),
    ];
    console.log(line(`  ${name}, ${idle} idle`, figures));
  }
}
