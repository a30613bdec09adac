/** The social site: its data, its load, and the proxies that it is run through. */
import { readFile } from 'node:fs/promises';
import type { Cluster } from '../../src/cli/demo/cluster.ts';
import { PGBOUNCER, type Scenario, type Settings, type Target } from '../scenarios.ts';

const BATCHING: Settings = { read_batching: 1 };
const CACHE: Settings = { result_cache: 1, result_cache_follow: 'notify' };
const COST_LIMIT: Settings = { statement_cost_limit: 1_000_000 };

function routed(name: string, features: Settings = {}): Target {
  return { name, kind: 'pgweir', settings: { read_batching: 0, ...features } };
}

const unrouted = (name: string, features?: Settings): Target => ({ ...routed(name, features), primaryOnly: true });

/** A pgbench transaction is one user session. */
export const WEBAPP: Scenario = {
  name: 'webapp',
  workload: ['--file=webapp/session.sql'],
  queriesPerTransaction: 14 + 1 / 5 + 1 / 100,
  protocols: ['extended'],
  clients: [50],
  targets: [
    routed('all-on', { ...BATCHING, ...CACHE, ...COST_LIMIT, split_transactions: 1, query_share_limit: 0.75 }),
    unrouted('batching', BATCHING),
    routed('replicas'),
    unrouted('cache', { ...BATCHING, ...CACHE }),
    unrouted('cache-wal', { ...BATCHING, ...CACHE, result_cache_follow: 'wal' }),
    unrouted('cost-limit', { ...BATCHING, ...COST_LIMIT }),
    unrouted('all-off'),
    PGBOUNCER,
  ],
  standbys: 1,
  serverSettings: { wal_level: 'logical' },
};

/** Only in the simple protocol can pgbench put a value in a comment. */
export const WEBAPP_ORM: Scenario = {
  ...WEBAPP,
  name: 'webapp-orm',
  workload: ['--file=webapp/orm-session.sql'],
  queriesPerTransaction: 28 + 6 / 5 + 5 / 20 + 5 / 100,
  protocols: ['simple'],
};

const sqlOf = (name: string): Promise<string> => readFile(new URL(name, import.meta.url), 'utf8');

export async function createSite({ primary }: Cluster): Promise<void> {
  await primary.sql(await sqlOf('schema.sql'));
  await primary.sql(await sqlOf('seed.sql'));
  await primary.sql('VACUUM ANALYZE');
}

/** Gives every run the same rows, and none of the dead rows or the WAL of the one before. */
export async function resetSite({ primary, standbys }: Cluster): Promise<void> {
  await primary.sql(await sqlOf('reset.sql'));
  await primary.sql('VACUUM users, sessions, posts, comments, likes');
  await primary.sql('CHECKPOINT');
  for (const standby of standbys) await standby.catchUp(primary);
}
