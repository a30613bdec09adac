import { describe, expect, test } from 'vitest';
import { Effect, NO_EFFECTS } from '../../src/catalog/effects.ts';
import { nextStamp } from '../../src/catalog/ledger.ts';
import { Status } from '../../src/protocol/codes.ts';
import { Inbox } from '../../src/protocol/inbox.ts';
import { decide } from '../../src/session/decide/decide.ts';
import { PLAIN_QUERY } from '../../src/session/read/request.ts';
import { NO_LOCALS } from '../../src/session/transaction/local-settings.ts';
import { dialectOf } from '../../src/sql/dialect.ts';
import { readSyntax } from '../../src/sql/read-syntax.ts';
import { traitsOf } from '../../src/sql/traits.ts';
import { Stats } from '../../src/telemetry/stats.ts';
import { msg } from '../harness/index.ts';
import { shape } from '../sql/support.ts';

const READ = 'SELECT v FROM t WHERE id = 1';
const WRITE = { sql: 'UPDATE t SET v = 1', flags: Effect.Writes | Effect.NeedsPrimary };
const LAST_WRITE = nextStamp();

/** What differs from an idle client in transaction mode, with one server and no feature on, that sends READ. */
interface Given {
  sql?: string;
  flags?: number;
  state?: object;
  profile?: object;
  progress?: object;
  /** Every backend is lent, and with `line` some client waits. */
  busy?: boolean;
  line?: boolean;
  slow?: boolean;
  unlearned?: boolean;
  served?: boolean;
  /** It has a backend: see `leaseOf`. */
  open?: { status?: number; flags?: number; caughtUp?: boolean; transaction?: object; onReplica?: boolean };
  held?: object;
  /** `split_transactions` is on; or when the open transaction, which is split, began. */
  split?: true | { at: number };
  cache?: { stamp?: number; running?: boolean; shared?: boolean; live?: boolean };
  /** How far the replica has replayed; the table was last written at LAST_WRITE. */
  replayed?: number;
  primaryDown?: boolean;
  /** `query_wait_timeout`, in milliseconds. */
  patience?: number;
  /** The known cost of its plan, under a limit of 100. */
  cost?: number | 'unknown';
}

const node = (name: string, role: string, caughtUpTo: number) => {
  return { name, role, caughtUpTo, lagMs: 0, weight: 1, outstanding: 0, detached: false };
};

function leaseOf(
  { status = Status.InTransaction, flags = 0, caughtUp = true, ...open },
  pool: object,
  replica: object,
) {
  return {
    pool,
    replica: open.onReplica ? replica : undefined,
    conversation: { status, caughtUp, idle: status === Status.Idle },
    transaction: { readCommitted: true, portals: {}, locals: {}, effects: { flags }, ...open.transaction },
  };
}

function storeOf(cache: Given['cache']) {
  return {
    ledger: { lastWrite: () => LAST_WRITE },
    feed: { live: cache?.live ?? true, mode: 'wal', heardUpTo: 0 },
    shared: { live: cache?.shared },
    cache: {
      peek: () => (cache?.stamp === undefined ? undefined : { stamp: cache.stamp }),
      fillFor: () => (cache?.running ? { stamp: 1 } : undefined),
      wouldStore: () => true,
    },
  };
}

/** The kind of the decision, then the node if there is a choice, then `fill` if the answer is to be stored. */
async function outcome(given: Given): Promise<string> {
  const { sql = READ, flags = 0, cache, cost, replayed } = given;
  const text = shape(sql);
  await readSyntax(text);
  const inbox = new Inbox();
  inbox.push(msg.query(sql), msg.query(sql).length);
  const traits = traitsOf(text);
  const reads = traits.selects || traits.begin !== undefined;
  const request = {
    size: inbox.available,
    shape: text,
    traits,
    effects: { ...NO_EFFECTS, flags, primaryBecause: flags & Effect.NeedsPrimary ? 'it writes' : undefined },
    route: text.hints.route,
    reads,
    plain: PLAIN_QUERY,
    runs: 'to the end',
    timings: traits.selects && flags === 0 ? { fits: () => !given.slow } : undefined,
  };
  const pool = {
    backends: { size: 1 },
    idle: given.busy ? [] : [{}],
    waiters: given.line ? [{}] : [],
    hasSpare: !given.busy,
  };
  const [primary, replica] = [
    node('primary', given.primaryDown ? 'down' : 'primary', 0),
    node('replica', 'replica', replayed),
  ];
  const topology = { nodes: [primary, replica], primary: given.primaryDown ? undefined : primary, whyNoPrimary: '' };
  const lease = given.open && leaseOf(given.open, pool, replica);
  const decision = decide(
    {
      client: { activeAt: 1, served: given.served ?? true, link: { inbox }, dialect: dialectOf('UTF8', true) },
      state: { portable: true, pins: [], lastWrite: 0, orderedAt: 0, settings: { key: '' }, ...given.state },
      profile: {
        consistency: 'table',
        isolation: 'read committed',
        caches: cache !== undefined,
        limited: cost !== undefined,
        limits: { statement: 100, transaction: 0 },
        guard: {
          refuses: true,
          partOf: () => 'whole',
          find: () => (cost === 'unknown' ? undefined : { cost, costliest: '' }),
        },
        scope: () => '',
        timeoutMs: () => 0,
        ...given.profile,
      },
      service: {
        stats: new Stats(),
        settings: {
          pool_mode: 'transaction',
          read_batching: true,
          split_transactions: given.split,
          max_replica_lag: 1000,
          query_wait_timeout: given.patience ?? 0,
          result_cache_tables: [],
          result_cache_exclude_tables: [],
        },
        store: storeOf(cache),
        topology: replayed === undefined ? undefined : topology,
        primary: pool,
        anyPool: pool,
        poolOf: () => pool,
      },
      transaction:
        lease?.transaction ??
        (given.held && {
          held: { readCommitted: true, ...given.held },
          portals: {},
          split: given.split,
          locals: NO_LOCALS,
        }),
      lease,
      progress: { since: 0, failed: [], unanswered: 0, ...given.progress },
    },
    given.unlearned ? { unlearned: text } : request,
  );
  return [decision.kind, decision.route?.node?.name, decision.route && decision.read && 'fill']
    .filter(Boolean)
    .join(' ');
}

const HELD = { failed: false, at: 0, placement: 'primary' };

function table(title: string, base: Given, rows: [when: string, given: Given, expected: string][]) {
  describe(title, () => {
    test.each(rows)('%s', async (_, given, expected) => expect(await outcome({ ...base, ...given })).toBe(expected));
  });
}

table('with no feature on', {}, [
  ['a read of a quiet pool has a backend to itself', {}, 'backend'],
  ['a read of a busy pool joins a batch', { busy: true }, 'batch'],
  ['a slow read does not', { busy: true, slow: true }, 'backend'],
  ['nor does a write', { busy: true, ...WRITE }, 'backend'],
  ['nor a read in session mode', { busy: true, state: { portable: false } }, 'backend'],
  ['nor that of a listener', { busy: true, state: { subscription: {} } }, 'backend'],
  ['nor one that two batches left unanswered', { busy: true, progress: { unanswered: 2 } }, 'backend'],
  ['nor one after a held BEGIN', { busy: true, held: {} }, 'backend'],
  ['a ping is answered', { sql: ';' }, 'ping'],
  ["a client's first ping goes to the server", { sql: ';', served: false }, 'backend'],
  ['BEGIN is held while others wait', { sql: 'BEGIN', busy: true, line: true }, 'begin'],
  ['BEGIN is sent if nobody waits', { sql: 'BEGIN', busy: true }, 'backend'],
  ['an unknown text needs no look-up first', { unlearned: true }, 'backend'],
  ['a pipelined request follows the last', { open: { caughtUp: false } }, 'forward'],
]);

table('with the cache on', { cache: { stamp: 1 } }, [
  ['an entry is a hit', {}, 'hit'],
  ['BEGIN is held', { sql: 'BEGIN' }, 'begin'],
  ['unless its transaction has a snapshot of its own', { sql: 'BEGIN ISOLATION LEVEL REPEATABLE READ' }, 'backend'],
  ['a held transaction gets hits', { held: {} }, 'hit'],
  ['and ends with no backend', { held: {}, sql: 'COMMIT' }, 'end'],
  ['but is not chained without one', { held: {}, sql: 'COMMIT AND CHAIN' }, 'backend'],
  ['a miss is stored', { cache: {} }, 'backend fill'],
  ['a miss may join a batch', { cache: {}, busy: true }, 'batch fill'],
  ['also in a held transaction', { cache: {}, held: HELD, busy: true }, 'batch fill'],
  [
    'unless that may use a replica next',
    { cache: {}, held: { ...HELD, placement: 'replica' }, busy: true },
    'backend fill',
  ],
  ['which begins instead if the pool is idle', { cache: {}, held: HELD }, 'backend fill'],
  ["a miss waits for another client's run", { cache: { running: true } }, 'running'],
  ['but only once', { cache: { running: true }, progress: { joined: true } }, 'backend fill'],
  ['and never in a transaction', { cache: { running: true }, open: {} }, 'backend fill'],
  ['a miss asks memcached', { cache: { shared: true } }, 'shared'],
  ['an unknown text is looked up first', { unlearned: true }, 'learn'],
  ['a write passes by', WRITE, 'backend'],
  ['so does a read of the clock', { flags: Effect.ReadsClock }, 'backend'],
  ['so does any read while the feed is down', { cache: { stamp: 1, live: false } }, 'backend'],
  ['an entry from before what the client was ordered after is renewed', { state: { orderedAt: 2 } }, 'backend fill'],
  ['the holder of an advisory lock gets no hit', { state: { pins: ['advisory lock'] } }, 'backend'],
  ['a transaction that has only read gets one', { open: {} }, 'hit'],
  ['one that has written does not', { open: { flags: Effect.Writes } }, 'backend'],
  ['nor one that holds a row lock', { open: { flags: Effect.Locks } }, 'backend'],
  ['nor one with a snapshot of its own', { open: { transaction: { readCommitted: false } } }, 'backend'],
  ['nor one that has failed', { open: { status: Status.Failed } }, 'backend'],
  ['a global read waits for the feed', { profile: { consistency: 'global' } }, 'unproven'],
  ['and is then a hit', { profile: { consistency: 'global' }, progress: { feedProven: true } }, 'hit'],
]);

const BEHIND = LAST_WRITE - 1;
const ON_REPLICA = { onReplica: true };

table('with a replica', { replayed: LAST_WRITE }, [
  ['a read goes to it', {}, 'backend replica'],
  ['a write goes to the primary', WRITE, 'backend primary'],
  ['so does a read of a table that it is behind on', { replayed: BEHIND }, 'backend primary'],
  ['unless any answer will do', { replayed: BEHIND, profile: { consistency: 'eventual' } }, 'backend replica'],
  [
    "or only the client's own writes count",
    { replayed: BEHIND, profile: { consistency: 'session' } },
    'backend replica',
  ],
  [
    'a client ordered after a later commit reads the primary',
    { state: { orderedAt: LAST_WRITE + 1 } },
    'backend primary',
  ],
  ['so does a serializable one', { profile: { isolation: 'serializable' } }, 'backend primary'],
  ['so does a read that it could not run', { progress: { primaryOnly: true } }, 'backend primary'],
  ['a global read waits for a probe', { profile: { consistency: 'global' } }, 'barrier'],
  ['BEGIN READ ONLY is held for its first statement', { sql: 'BEGIN READ ONLY' }, 'begin'],
  ['a read in a transaction that may write goes to the primary', { held: { readOnly: false } }, 'backend primary'],
  ['unless it is split', { held: { readOnly: false }, split: { at: 1 } }, 'backend replica'],
  ['but not once it is old', { held: { readOnly: false }, split: { at: -100 } }, 'backend primary'],
  [
    'nor if it reads the clock',
    { held: { readOnly: false }, split: { at: 1 }, flags: Effect.ReadsClock },
    'backend primary',
  ],
  ['BEGIN is held to be split', { sql: 'BEGIN', split: true }, 'begin'],
  [
    'a split transaction leaves its replica to write',
    { ...WRITE, open: { ...ON_REPLICA, transaction: { movable: true, split: { at: 1 } } } },
    'move',
  ],
  ['a transaction stays on a fresh replica', { open: ON_REPLICA }, 'backend replica'],
  [
    'leaves a stale one if it can',
    { replayed: BEHIND, open: { ...ON_REPLICA, transaction: { movable: true } } },
    'move',
  ],
  ['and otherwise waits for it', { replayed: BEHIND, open: ON_REPLICA }, 'barrier'],
  ['a pipelined request there waits for the last', { open: { ...ON_REPLICA, caughtUp: false } }, 'replies'],
  ['a write waits for a primary', { ...WRITE, primaryDown: true }, 'probes'],
  ['but not for ever', { ...WRITE, primaryDown: true, progress: { since: 1 }, patience: 1 }, 'refuse'],
]);

table('with a cost limit', {}, [
  ['a plan known to be over it is refused without a backend', { cost: 101 }, 'over limit'],
  ['one known to be under it may join a batch', { cost: 99, busy: true }, 'batch'],
  ['an unknown one is checked on a backend', { cost: 'unknown', busy: true }, 'backend'],
  ['so is that of a client with temporary tables', { cost: 101, state: { hasOwnObjects: true } }, 'backend'],
  ['a hit costs nothing', { cost: 101, cache: { stamp: 1 } }, 'hit'],
]);
