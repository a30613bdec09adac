/** After each few writes, compares every read through pgweir with the server's own answer. */
import { startCaching } from '../cache/caching.ts';
import {
  type Address,
  type Client,
  type Cluster,
  connect,
  type Message,
  msg,
  statusOf,
  waitFor,
} from '../harness/index.ts';
import { Random } from '../session/model/random.ts';
import { makeReads, makeTrapReads } from './reads.ts';
import { makeSchema } from './schema.ts';
import type { Built } from './statement.ts';
import { makeRace, makeTrap, makeWrites, type Request } from './writes.ts';

export interface HuntOptions {
  /** Under `off` every write goes through the reader's instance, and under `notify` none is direct. */
  follow: 'off' | 'notify' | 'wal';
  /** The numbers of the schemas, which are also the seeds. */
  schemas: readonly number[];
  rounds: number;
  /** How long news of a write made elsewhere may take. */
  patienceMs?: number;
  workers?: number;
  /** The programs of the reader's instance and of the other, if not this build. */
  clis?: readonly [string | undefined, string | undefined];
  /** The other instance starts first, and so decodes. */
  otherDecodes?: boolean;
}

const READERS = 4;
const READER = { user: 'alice', parameters: { plan_cache_mode: 'force_generic_plan' } };
const LATIN1 = { parameters: { client_encoding: 'LATIN1' } };

const answerOf = (messages: Message[]) =>
  messages
    .flatMap(({ type, body }) => (type === 'D' ? [body.toString('latin1')] : type === 'E' ? ['error'] : []))
    .sort()
    .join('\n');

/** Stops at the first stale answer. The cluster must have the role alice, and for `wal` that level. */
export async function hunt(cluster: Cluster, options: HuntOptions) {
  const { follow, schemas, rounds, patienceMs = 15_000, workers = 1, clis = [] } = options;
  const start = async (cli: string | undefined) => {
    const settings = { result_cache_follow: follow, result_cache_ttl: 0, workers };
    // In the environment, where a release that lacks the setting can still start.
    const env = { PGWEIR_RESULT_CACHE_MEMCACHED_SECRET: 'a secret that is only for these tests' };
    const pgweir = await startCaching({ cluster, cli, settings, env });
    const client = await pgweir.connect();
    await pgweir.cached(client, 'SELECT 1');
    return pgweir;
  };
  const early = options.otherDecodes ? await start(clis[1]) : undefined;
  const pgweir = await start(clis[0]);
  const other = follow === 'off' ? undefined : (early ?? (await start(clis[1])));
  const routes = [pgweir, ...(other ? [other] : []), ...(follow === 'wal' ? [cluster.primary] : [])];
  const writers = await Promise.all(
    routes.map(async (route: Address) => [await connect(route), await connect(route, LATIN1)] as const),
  );
  const here = writers[0]?.[0] as Client;
  const hasIcu = await cluster.primary.value("SELECT EXISTS (SELECT FROM pg_collation WHERE collprovider = 'i')");
  const found = { reads: 0, changed: 0, stale: undefined as string | undefined };

  for (const number of schemas) {
    const random = new Random(number);
    const schema = makeSchema(number, random, hasIcu === true);
    // Through each instance, since this is not about how they learn of DDL.
    for (const [writer] of writers.slice(0, 2).reverse()) await writer.rows(schema.sql);
    const reads = [...makeReads(schema, random, 3), ...makeTrapReads(new Random(number + 2_000_000))];
    const oracle = await startOracle(cluster.primary, reads);
    const readers = await Promise.all(Array.from({ length: READERS }, () => pgweir.connect(READER)));
    // Half of the readers use named statements, which also spares the server their planning.
    const requests = reads.map(({ bytes, run }, at) => (at % READERS < 2 ? bytes : run(`s${at}`)));
    for (const [at, { parse }] of reads.entries())
      if (at % READERS >= 2) await readers[at % READERS]?.exchange(parse(`s${at}`), msg.sync());
    const history: string[] = [];
    const send = async (route: number, requests: Request[], latin1 = false) => {
      for (const { sql, bytes } of requests) {
        await (writers[route]?.[Number(latin1)] ?? here).exchange(bytes);
        history.push(`${['here', 'other', 'direct'][route]}: ${sql}`);
      }
    };
    const traps = new Random(number + 1_000_000);
    let last: string[] = [];
    for (let round = 0; round < rounds && found.stale === undefined; round++) {
      for (let count = round === 0 ? 20 : 1 + random.below(2); count > 0; count--) {
        const latin1 = random.oneIn(5);
        await send(random.below(routes.length), makeWrites(schema, random, latin1), latin1);
      }
      if (follow === 'wal' && random.oneIn(4)) {
        const race = makeRace(schema, random);
        const steps = [() => send(0, race.here), () => send(2, [race.elsewhere])];
        for (const step of random.oneIn(2) ? steps : steps.reverse()) await step();
      }
      if (traps.oneIn(2)) await send(traps.oneIn(3) ? 0 : routes.length - 1, [makeTrap(schema, traps)]);
      const expected = await oracle.answers();
      const check = async (reader: Client, first: number) => {
        // One reader asks as frameworks do, in a transaction that pgweir holds.
        if (first === 0) for (const sql of ['BEGIN', "SET LOCAL app.tenant = 'a'"]) await reader.query(sql);
        for (let at = first; at < reads.length && found.stale === undefined; at += READERS) {
          const { sql } = reads[at] as Built;
          const isRight = async () => {
            const replies = await reader.exchange(requests[at] as Buffer);
            if (statusOf(replies) === 'E') await reader.query('ROLLBACK');
            return answerOf(replies) === expected[at];
          };
          if ((await isRight()) || (other && (await waitFor(isRight, patienceMs).catch(() => false)))) continue;
          found.stale ??= [`schema ${number}, round ${round}: ${sql}`, ...history.slice(-8), schema.sql].join('\n');
        }
        if (first === 0) await reader.query('COMMIT');
      };
      await Promise.all(readers.map(check));
      found.reads += reads.length;
      found.changed += expected.filter((answer, at) => answer !== last[at]).length;
      last = expected;
    }
    for (const client of [oracle.client, ...readers]) client.destroy();
    if (found.stale !== undefined) break;
  }
  const hits = await pgweir.figure('hits');
  await Promise.all([pgweir.stop(), other?.stop()]);
  return { ...found, hits };
}

async function startOracle(server: Address, reads: readonly Built[]) {
  const client = await connect(server, READER);
  const askAll = async (requests: Buffer[]) => {
    client.send(...requests);
    const answers: string[] = [];
    for (const _ of requests) answers.push(answerOf(await client.readUntil('Z')));
    return answers;
  };
  await askAll(reads.map(({ parse }, at) => Buffer.concat([parse(`s${at}`), msg.sync()])));
  const runs = reads.map(({ run }, at) => run(`s${at}`));
  return { client, answers: () => askAll(runs) };
}
