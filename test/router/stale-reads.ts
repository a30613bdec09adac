import type { ReadConsistency } from '../../src/config/settings.ts';
import { type Client, connect, msg, type PgweirConfig, rowsOf, throwIfError } from '../harness/index.ts';
import type { Site } from './site.ts';

const TABLES = 3;
const CLIENTS = 6;
const STEPS = 150;

/** What `findStaleReads` needs of its site. */
export const COUNTERS = Array.from(
  { length: TABLES },
  (_, i) => `CREATE TABLE counter${i} AS SELECT 0 AS n; CREATE VIEW shown${i} AS SELECT n FROM counter${i};`,
).join('');

/** Whose write a read missed: its own client's, another client's of the same pgweir, or a direct connection's. */
export type Writer = 'own' | 'neighbour' | 'outside';

export interface Hunt {
  level: ReadConsistency;
  seed: number;
  /** More settings for pgweir. */
  settings?: PgweirConfig['settings'];
}

/** Whole numbers below a bound, from a linear congruential generator. */
function dice(seed: number) {
  let state = seed;
  return (bound: number) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * bound);
  };
}

type Way = (client: Client, sql: string) => Promise<(string | null)[] | undefined>;

const simple: Way = async (client, sql) => rowsOf(throwIfError(await client.query(sql))).at(-1);
const extended: Way = async (client, sql) => rowsOf(throwIfError(await client.exchange(msg.run(sql), msg.sync())))[0];
const within =
  (begin: string): Way =>
  async (client, sql) => {
    await client.rows(begin);
    const row = await simple(client, sql);
    await client.rows('COMMIT');
    return row;
  };

const WRITES = [simple, extended, within('BEGIN'), within('BEGIN; SET LOCAL synchronous_commit = off')];
const READS = [simple, simple, extended, extended, within('BEGIN READ ONLY')];

/**
 * Clients raise and read counters while each standby's replay stops and starts. A read is stale if it gives less than
 * a value that had been acknowledged before it was sent. The seed fixes each client's steps, not their interleaving.
 */
export async function findStaleReads(site: Site, { level, seed, settings }: Hunt) {
  const pgweir = await site.startRouter({ settings: { ...settings, read_consistency: level } });
  await site.untilServedBy(await pgweir.app());
  const counters = () => new Array<number>(TABLES).fill(0);
  const [neighbour, outside] = [counters(), counters()];
  const stale: { missed: Writer; sql: string; saw: number; acknowledged: number }[] = [];
  let replicaReads = 0;

  async function raise(way: Way, client: Client, table: number, ...records: number[][]) {
    const value = Number((await way(client, `UPDATE counter${table} SET n = n + 1 RETURNING n`))?.[0]);
    for (const record of records) record[table] = Math.max(record[table] ?? 0, value);
  }

  async function read(way: Way, client: Client, sql: string, floors: Record<Writer, number | undefined>) {
    const [value, port] = (await way(client, sql)) ?? [];
    if (site.kindOf(port) === 'replica') replicaReads++;
    for (const [missed, acknowledged = 0] of Object.entries(floors) as [Writer, number | undefined][]) {
      if (!(Number(value) >= acknowledged)) stale.push({ missed, sql, saw: Number(value), acknowledged });
    }
  }

  async function work(index: number) {
    const roll = dice(seed * 7919 + index * 104_729);
    const pick = <T>(list: readonly T[]) => list[roll(list.length)] as T;
    const [client, direct, own] = [await pgweir.app(), await connect(site.primary), counters()];
    const standbys = await Promise.all([site.first, site.second].map((standby) => connect(standby)));
    for (let step = 0; step < STEPS; step++) {
      // The higher tables are written seldom, so that replicas get to serve them between writes.
      const [action, table] = [roll(100), roll(TABLES)];
      if (action < 4) {
        await pick(standbys).rows(`SELECT pg_wal_replay_${pick(['pause', 'resume', 'resume'])}()`);
      } else if (action < 7) {
        await raise(pick(WRITES), direct, table, outside);
      } else {
        if (action < 7 + 24 / 3 ** table) await raise(pick(WRITES), client, table, own, neighbour);
        const columns = pick(['n', 'n, inet_server_port()']);
        const floors = { own: own[table], neighbour: neighbour[table], outside: outside[table] };
        await read(pick(READS), client, `SELECT ${columns} FROM ${pick(['counter', 'shown'])}${table}`, floors);
      }
    }
  }

  try {
    await Promise.all(Array.from({ length: CLIENTS }, (_, index) => work(index)));
  } finally {
    for (const standby of [site.first, site.second]) await standby.resumeReplay();
    await site.catchUp();
  }
  return { replicaReads, missing: (...writers: Writer[]) => stale.filter(({ missed }) => writers.includes(missed)) };
}
