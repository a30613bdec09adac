import { type Cluster, createCluster } from '../src/cli/demo/cluster.ts';
import { localMachine, type Machine } from '../src/cli/demo/machine.ts';
import { type Cell, measure, pgbench } from './pgbench.ts';
import { takeReplicaShare } from './replica-share.ts';
import { cellReport, type Outcome } from './report.ts';
import type { Protocol, Scenario, Settings } from './scenarios.ts';
import { type Endpoint, LOGIN, obstacle, POOL_SIZE, startTarget } from './targets.ts';

export interface RunOptions {
  readonly rounds: number;
  readonly seconds: number;
  readonly scale: number;
  readonly pgBin?: string | undefined;
  readonly profile?: string | undefined;
}

export function benchCluster({ pgBin }: RunOptions, settings: Settings = {}, standbys = 0): Promise<Cluster> {
  const machine = (): Promise<Machine> => localMachine(pgBin);
  return createCluster({ password: LOGIN.password, standbys, settings, machine });
}

/** Prints each cell as it finishes. False if any run failed. */
export async function runScenario(scenario: Scenario, options: RunOptions): Promise<boolean> {
  const settings = {
    shared_buffers: '512MB',
    max_wal_size: '4GB',
    max_connections: scenario.targets.length * Math.max(POOL_SIZE, ...scenario.clients) + 50,
    ...scenario.serverSettings,
  };
  const cluster = await benchCluster(options, settings, scenario.standbys);
  try {
    await pgbench(cluster.primary.port, ['--initialize', '--quiet', `--scale=${options.scale}`]);
    if (scenario.setupSql) await cluster.primary.sql(scenario.setupSql);
    const cellsOf = (protocol: Protocol): Cell[] =>
      scenario.clients.map((clients) => ({ scenario, protocol, clients }));
    let passed = true;
    for (const cell of scenario.protocols.flatMap(cellsOf)) passed = (await runCell(cell, cluster, options)) && passed;
    return passed;
  } finally {
    await cluster.destroy();
  }
}

async function runCell(cell: Cell, cluster: Cluster, options: RunOptions): Promise<boolean> {
  const outcomes: Outcome[] = [];
  const entrants: { outcome: Outcome; endpoint: Endpoint }[] = [];
  try {
    for (const target of cell.scenario.targets) {
      const outcome: Outcome = { name: target.name, runs: [], problem: obstacle(target, cell.protocol) };
      outcomes.push(outcome);
      if (outcome.problem) continue;
      const endpoint = await startTarget(target, { cluster, clients: cell.clients, profile: options.profile });
      entrants.push({ outcome, endpoint });
    }

    for (let round = 0; round < options.rounds; round++) {
      // Each round starts with a different target, so that none always follows the same one.
      const first = round % entrants.length;
      for (const { outcome, endpoint } of [...entrants.slice(first), ...entrants.slice(0, first)]) {
        if (outcome.problem) continue;
        await settle(cluster);
        try {
          outcome.runs.push(await measure(cell, endpoint, options.seconds));
          if (cell.scenario.countsReads) outcome.shares = [...(outcome.shares ?? []), await takeReplicaShare(cluster)];
        } catch (error) {
          console.error(`${outcome.name}: ${(error as Error).message.slice(0, 1000)}`);
          outcome.problem = 'failed';
        }
      }
    }
  } finally {
    await Promise.all(entrants.map(({ endpoint }) => endpoint.stop()));
  }
  console.log(cellReport(cell, outcomes));
  return entrants.every(({ outcome }) => !outcome.problem);
}

/** Keeps a run from paying for the dead rows and the WAL of the one before. */
async function settle({ primary, standbys }: Cluster): Promise<void> {
  await primary.sql('VACUUM pgbench_branches, pgbench_tellers');
  await primary.sql('TRUNCATE pgbench_history; CHECKPOINT');
  for (const standby of standbys) await standby.catchUp(primary);
}
