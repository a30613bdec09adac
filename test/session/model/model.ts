import { expect } from 'vitest';
import {
  type Client,
  type Cluster,
  comparable,
  connect,
  errorOf,
  type Message,
  type Pgweir,
  statusOf,
} from '../../harness/index.ts';
import { type Settings, startPooler } from '../support.ts';
import {
  MAY_PIN,
  OBSERVE,
  Operations,
  RESET_DATA,
  type Request,
  SCHEMA,
  STARTUPS,
  simple,
  UNPIN,
} from './operations.ts';
import { Random } from './random.ts';

const CLIENTS = 4;
const STEPS = 80;
const TRACE_LINES = 12;

/** From PGWEIR_MODEL_SEED (the first) and PGWEIR_MODEL_SEEDS (how many). */
export function modelSeeds(usualCount: number) {
  const { PGWEIR_MODEL_SEED: first, PGWEIR_MODEL_SEEDS: count } = process.env;
  return Array.from({ length: Number(count ?? (first ? 1 : usualCount)) }, (_, i) => Number(first ?? 1) + i);
}

/**
 * Gives a function that plays one seed: the same requests go through pgweir to one database and directly to a copy of
 * it, and every reply must match. Call it once for a cluster, outside a test. `settings` are added to pgweir's.
 */
export async function startModel(cluster: Cluster, settings: Settings = {}, databaseKeys: Settings = {}) {
  const { primary } = cluster;
  await primary.sql('CREATE DATABASE proxied');
  await primary.sql(SCHEMA, 'proxied');
  // A copy has the same OIDs, so row descriptions match too.
  await primary.sql('CREATE DATABASE twin TEMPLATE proxied');
  const start = (size: number) =>
    startPooler(cluster, size, { max_prepared_statements: size, ...settings }, { proxied: databaseKeys });
  const poolers = [await start(2), await start(3)];
  return (seed: number) => play(cluster, poolers[seed % 2] as Pgweir, 2 + (seed % 2), seed);
}

/** A client of pgweir and its direct twin. */
class Pair {
  status: string | undefined = 'I';
  mayBePinned = false;
  /** It may run a statement that pins without naming it. */
  private preparedPin = false;

  constructor(
    readonly proxied: Client,
    readonly twin: Client,
    readonly operations: Operations,
  ) {}

  get mayHoldBackend() {
    return this.status !== 'I' || this.mayBePinned;
  }

  async exchange({ text, bytes, groups }: Request) {
    this.twin.send(bytes);
    const expected = await this.twin.readUntil('Z', groups);
    // Notifications travel apart from replies, so only their order among themselves is compared.
    const early = expected.findIndex((message) => !isNotification(message));
    const actual = await this.proxied.readUntil('A', early);
    this.proxied.send(bytes);
    actual.push(...(await this.proxied.readUntil('Z', groups)));
    const late = expected.filter(isNotification).length - actual.filter(isNotification).length;
    actual.push(...(await this.proxied.readUntil('A', late)));
    expect(normalised(actual), 'replies through pgweir (+) and from PostgreSQL (-)').toEqual(normalised(expected));

    this.status = statusOf(expected);
    this.preparedPin ||= MAY_PIN.test(text);
    this.mayBePinned ||= MAY_PIN.test(text) || (this.preparedPin && /Use:|EXECUTE/.test(text));
    if (text === simple(UNPIN).text && this.status === 'I' && !errorOf(expected)) this.mayBePinned = false;
  }
}

const isNotification = ({ type }: Message) => type === 'A';

/**
 * The protocol gives no order to the ParameterStatus messages of one request. A statement that has to be parsed again
 * fails at its Parse: before any ParameterDescription, and in another routine if the transaction has failed.
 */
function normalised(messages: Message[]) {
  const lines: string[] = [];
  const parameters: string[] = [];
  for (const line of comparable(messages.filter((message) => !isNotification(message)))) {
    if (line.startsWith('E') && lines.at(-1)?.startsWith('t')) lines.pop();
    if (line.startsWith('S')) parameters.push(line);
    else lines.push(...parameters.splice(0).sort(), line.replace(/(C25P02.*)Rexec_\w+/, '$1'));
  }
  return [...lines, ...comparable(messages.filter(isNotification))];
}

async function play({ primary }: Cluster, pgweir: Pgweir, poolSize: number, seed: number) {
  const random = new Random(seed);
  const trace: [client: number, text: string][] = [];
  const pairs: Pair[] = [];
  const join = async (index: number, parameters = random.pick(STARTUPS)) => {
    trace.push([index, `log in with ${JSON.stringify(parameters)}`]);
    const proxied = await pgweir.connect({ database: 'proxied', parameters });
    const twin = await connect(primary, { database: 'twin', parameters });
    pairs[index] = new Pair(proxied, twin, new Operations(random, index));
  };
  const send = (pair: Pair, request: Request) => {
    trace.push([pairs.indexOf(pair), request.text.replaceAll(OBSERVE, 'SELECT <settings>')]);
    return pair.exchange(request);
  };
  const tidy = async (pair: Pair) => {
    if (pair.status !== 'I') await send(pair, simple('ROLLBACK'));
    if (pair.mayBePinned) await send(pair, simple(UNPIN));
  };

  try {
    for (let index = 0; index < CLIENTS; index++) await join(index);
    await send(pairs[0] as Pair, simple(RESET_DATA));
    for (let step = 0; step < STEPS; step++) {
      // With every backend spoken for, only the holders can go on.
      const holders = pairs.filter((pair) => pair.mayHoldBackend);
      const pair = random.pick(holders.length < poolSize ? pairs : holders);
      if (pair.mayHoldBackend && random.oneIn(pair.status === 'E' ? 2 : 8)) {
        await tidy(pair);
      } else if (!pair.mayHoldBackend && random.oneIn(30)) {
        await Promise.all([pair.proxied.end(), pair.twin.end()]);
        await join(pairs.indexOf(pair));
      } else {
        await send(pair, pair.operations.next(pair.status));
      }
    }
    for (const pair of pairs) await tidy(pair);
  } catch (error) {
    const culprit = trace.at(-1)?.[0];
    const isShown = ([client]: [number, string], at: number) => at >= trace.length - 3 || client === culprit;
    const lines = trace.filter(isShown).map(([client, text]) => `  client ${client}: ${text}`);
    const login = lines.findLast((line) => line.startsWith(`  client ${culprit}: log in`));
    (error as Error).message +=
      `\nPGWEIR_MODEL_SEED=${seed}, pool of ${poolSize}:\n${login}\n  …\n${lines.slice(-TRACE_LINES).join('\n')}`;
    throw error;
  }
}
