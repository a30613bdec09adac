export type Settings = Readonly<Record<string, string | number>>;
export type Protocol = 'simple' | 'extended' | 'prepared';

/** Something for pgbench to connect to. A scenario may list one kind twice, with different settings. */
export interface Target {
  readonly name: string;
  readonly kind: 'direct' | 'pgweir' | 'pgbouncer' | 'pgpool';
  /** For the program's own configuration file. */
  readonly settings?: Settings;
}

/** Each protocol with each number of clients is one cell. */
export interface Scenario {
  readonly name: string;
  /** Arguments that choose pgbench's scripts. A `--file` is relative to this folder. */
  readonly workload: readonly string[];
  /** The mean over the scripts, BEGIN and COMMIT included. */
  readonly queriesPerTransaction: number;
  readonly protocols: readonly Protocol[];
  readonly clients: readonly number[];
  /** Ratios are against the last one that can run the cell. */
  readonly targets: readonly Target[];
  /** pgweir and Pgpool-II are told of them. */
  readonly standbys?: number;
  readonly serverSettings?: Settings;
  /** Runs after `pgbench --initialize`. */
  readonly setupSql?: string;
}

export const DIRECT: Target = { name: 'direct', kind: 'direct' };
export const PGWEIR: Target = { name: 'pgweir', kind: 'pgweir' };
export const PGBOUNCER: Target = { name: 'pgbouncer', kind: 'pgbouncer' };
export const PGPOOL: Target = { name: 'pgpool', kind: 'pgpool' };

const POOLERS: readonly Target[] = [PGWEIR, DIRECT, PGBOUNCER];
const ALL_PROTOCOLS: readonly Protocol[] = ['simple', 'extended', 'prepared'];

export const SCENARIOS: readonly Scenario[] = [
  {
    name: 'select',
    workload: ['--builtin=select-only'],
    queriesPerTransaction: 1,
    protocols: ALL_PROTOCOLS,
    clients: [1, 50, 1000],
    targets: POOLERS,
  },
  {
    name: 'tpcb',
    workload: ['--builtin=tpcb-like'],
    queriesPerTransaction: 7,
    protocols: ALL_PROTOCOLS,
    clients: [1, 50, 1000],
    targets: POOLERS,
  },
  {
    name: 'connect',
    workload: ['--builtin=select-only', '--connect'],
    queriesPerTransaction: 1,
    protocols: ['simple'],
    clients: [1, 50],
    targets: POOLERS,
  },
];
