import { type Client, type Cluster, type PgweirOptions, startPgweir, waitFor } from '../harness/index.ts';

let roles = 0;

export const pidOf = (client: Client) => client.value('SELECT pg_backend_pid()');

/** Opens a transaction, which keeps a backend in any mode. Gives its pid. */
export const hold = (client: Client) => client.value('BEGIN; SELECT pg_backend_pid()');

/** A pgweir whose database `postgres` logs in as a new role, so that the server can tell its backends apart. */
export async function startPool(cluster: Cluster, settings: PgweirOptions['settings'], more: PgweirOptions = {}) {
  const { primary } = cluster;
  const role = `role${++roles}`;
  await primary.sql(`CREATE USER ${role} SUPERUSER`);
  const pgweir = await startPgweir({ cluster, settings, databases: { postgres: { user: role } }, ...more });

  const backends = async () => {
    const rows = await primary.sql(`SELECT pid::text FROM pg_stat_activity WHERE usename = '${role}'`);
    return rows.map(({ pid }) => pid);
  };
  const queueLength = async () => {
    const pools = await pgweir.console('SHOW POOLS');
    return pools.reduce((sum, { cl_waiting }) => sum + Number(cl_waiting), 0);
  };
  return Object.assign(pgweir, {
    /** The pids, as the server lists them. */
    backends,
    backendCountReaches: (count: number) => waitFor(async () => (await backends()).length === count),
    queueReaches: (length: number) => waitFor(async () => (await queueLength()) === length),
    clients: (count: number) => Promise.all(Array.from({ length: count }, () => pgweir.connect())),
  });
}
