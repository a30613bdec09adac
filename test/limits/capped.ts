import { expect } from 'vitest';
import { startCaching } from '../cache/caching.ts';
import { type Client, type Cluster, errorOf, int32, type PgweirConfig } from '../harness/index.ts';

export const MB = 1024 * 1024;

export type Capped = Awaited<ReturnType<typeof startCapped>>;

/** A pgweir with the cache and a cost limit on, in the heap that a container of 256 MB would give it. */
export async function startCapped(cluster: Cluster, config: PgweirConfig = {}) {
  const settings = { statement_cost_limit: 1e12, log_connections: 0, ...config.settings };
  const env = { NODE_OPTIONS: '--max-old-space-size=128' };
  const pgweir = await startCaching({ ...config, cluster, settings, env });

  /** Runs `action` while another client has a transaction open, and checks that this one and a new one are served. */
  async function besideOthers(action: (client: Client) => Promise<void>) {
    const bystander = await pgweir.connect();
    const transaction = await bystander.value('BEGIN; SELECT txid_current()');
    await action(await pgweir.connect());
    expect(await bystander.value('SELECT txid_current(); COMMIT')).toBe(transaction);
    expect(await (await pgweir.connect()).value('SELECT now() = statement_timestamp()')).toBe('t');
  }

  return Object.assign(pgweir, { besideOthers });
}

/** The first five bytes of a message of `size` bytes. A refusal that needs no more than these cannot be slow. */
export const headOf = (type: string, size: number) => Buffer.concat([Buffer.from(type), int32(size - 1)]);

export const times = <Item>(count: number, make: (i: number) => Item) =>
  Array.from({ length: count }, (_, i) => make(i));

export const exceeded = (severity: 'ERROR' | 'FATAL', what: string, limit: number) => ({
  severity,
  code: '54000',
  message: `${what} exceeds pgweir's limit of ${limit}`,
});

/** The error with which the connection is closed. */
export const lastWords = async (client: Client) => errorOf(await client.readToEnd());
