import { type Client, errorOf, type Message, type PgweirConfig, startCluster, startPgweir } from '../harness/index.ts';

export const MODES = ['session', 'transaction', 'statement'] as const;
export const LIMIT = 100;

/** An index lookup costs about 8, and a scan of `orders` about 400. */
export const CHEAP = 'SELECT note FROM orders WHERE id = 7';
export const COSTLY = "SELECT count(*) FROM orders WHERE note LIKE '%x%'";
/** Customer 0 has nine orders in ten; each of 10, 20, 30… has one. */
export const BY_CUSTOMER = 'SELECT max(note) FROM orders WHERE customer = $1';

const SCHEMA = `
  CREATE ROLE web LOGIN;
  GRANT ALL ON SCHEMA public TO PUBLIC;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO PUBLIC;
  CREATE TABLE orders (id int PRIMARY KEY, customer int, note text) WITH (autovacuum_enabled = off);
  INSERT INTO orders SELECT n, CASE WHEN n % 10 = 0 THEN n ELSE 0 END, 'note ' || n FROM generate_series(1, 20000) n;
  CREATE INDEX ON orders (customer);
  CREATE TABLE marks (n bigint);
  CREATE SEQUENCE counter;
  ANALYZE orders`;

/** A cluster with `orders`, and one pgweir with a database entry named for each pool mode. */
export async function openShop(config: PgweirConfig = {}, roles: readonly string[] = []) {
  const cluster = await startCluster({ settings: { log_statement: 'all' } });
  await cluster.primary.sql(SCHEMA + roles.map((role) => `; CREATE ROLE ${role} LOGIN`).join(''));
  const entries = MODES.map((mode) => [mode, { dbname: 'postgres', pool_mode: mode }]);
  const pgweir = await startPgweir({
    cluster,
    ...config,
    databases: { ...Object.fromEntries(entries), ...config.databases },
    settings: { statement_cost_limit: LIMIT, cost_verdict_ttl: 600, ...config.settings },
    userlist: Object.fromEntries(['web', ...roles].map((role) => [role, 'unused'])),
  });
  return {
    primary: cluster.primary,
    pgweir,
    /** The row of SHOW COSTS for the shape that `part` is in. */
    costsOf: async (part: string) => (await pgweir.console('SHOW COSTS')).find(({ query }) => query?.includes(part)),
  };
}

/** The SQLSTATE of the first error, or 'ok'. */
export const codeOf = (replies: Message[]) => errorOf(replies)?.code ?? 'ok';

/** Runs each text as a Query of its own. */
export async function outcomes(client: Client, ...texts: string[]) {
  const codes: string[] = [];
  for (const text of texts) codes.push(codeOf(await client.query(text)));
  return codes;
}
