/** The time from spawning a proxy to the answer to its first query. */
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type pg from 'pg';
import type { Cluster } from '../src/cli/demo/cluster.ts';
import { unprivileged } from '../src/cli/demo/scratch.ts';
import { connect } from './client.ts';
import { type Launch, startDaemon } from './daemon.ts';
import { line } from './report.ts';
import { allRan, interleave, quantile } from './rounds.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import { PGBOUNCER, PGWEIR, type Scenario, type Target } from './scenarios.ts';
import { baseSettings, LOGIN } from './targets.ts';

export const START_UP: Scenario = {
  name: 'start-up',
  workload: [],
  queriesPerTransaction: 1,
  protocols: ['simple'],
  clients: [1],
  targets: [PGWEIR, PGBOUNCER],
};

const CLI = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const RETRY_MS = 2;
const GIVE_UP_MS = 20_000;

/** A run starts the proxy again and again for its seconds. False if any failed. */
export async function runStartUp(scenario: Scenario, options: RunOptions): Promise<boolean> {
  const cluster = await benchCluster(options);
  try {
    await cluster.primary.sql('CREATE TABLE greetings AS SELECT 1 AS id');
    const targets = scenario.targets.filter(({ kind }) => kind === 'pgweir' || kind === 'pgbouncer');
    const all = await interleave(targets, 'simple', options.rounds, async (target) => {
      const times: number[] = [];
      const end = performance.now() + options.seconds * 1000;
      while (performance.now() < end) times.push(await timeToAnswer(target, cluster));
      return times;
    });
    console.log(`\n${line('start-up, ms to an answer', ['median', 'least', 'most', 'starts'])}`);
    for (const { name, runs, problem } of all) {
      const times = runs.flat();
      const figures = [...[0.5, 0, 1].map((share) => quantile(times, share).toFixed(0)), `${times.length}`];
      console.log(line(`  ${name}`, problem ? [problem] : figures));
    }
    return allRan(all);
  } finally {
    await cluster.destroy();
  }
}

/** `startDaemon` spawns straight after it asks for the plan, and its own wait for the port is too coarse to time. */
async function timeToAnswer(target: Target, cluster: Cluster): Promise<number> {
  let answered: Promise<number> = Promise.resolve(NaN);
  const plan = (port: number): Launch => {
    answered = ask(port);
    // If the proxy does not start, that is the error to report.
    answered.catch(() => {});
    return launch(target, port, cluster);
  };
  const { stop } = await startDaemon(plan, target.kind === 'pgbouncer' ? unprivileged : undefined);
  return answered.finally(stop);
}

function launch({ kind, settings }: Target, port: number, { primary }: Cluster): Launch {
  const all = {
    ...baseSettings(port),
    ...settings,
  };
  const database = `[databases]\n${LOGIN.database} = host=127.0.0.1 port=${primary.port}\n`;
  const lines = Object.entries(all).map(([name, value]) => `${name} = ${value}\n`);
  return {
    files: {
      'pooler.ini': `${database}[pgbouncer]\n${lines.join('')}`,
      'userlist.txt': `"${LOGIN.user}" "${LOGIN.password}"\n`,
    },
    command: [...(kind === 'pgweir' ? [process.execPath, CLI] : [kind]), 'pooler.ini'],
  };
}

async function ask(port: number): Promise<number> {
  const began = performance.now();
  const client = await connectOnceListening(port, began + GIVE_UP_MS);
  try {
    await client.query('SELECT id FROM greetings');
    return performance.now() - began;
  } finally {
    await client.end();
  }
}

async function connectOnceListening(port: number, deadline: number): Promise<pg.Client> {
  for (;;) {
    try {
      return await connect(port);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ECONNREFUSED' || performance.now() > deadline) throw error;
      await delay(RETRY_MS);
    }
  }
}
