/** Who answers a request. This is a pure function: `run/dispatch.ts` acts on it, and EXPLAIN (PGWEIR) prints it. */

import { Effect } from '../../catalog/effects.ts';
import { judge } from '../../guard/judge.ts';
import type { Estimate } from '../../guard/plan.ts';
import { isBusy } from '../../pool/batcher.ts';
import type { Pool } from '../../pool/pool.ts';
import type { Node } from '../../router/node.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Lease } from '../context.ts';
import { isPing, runOf } from '../read/plain.ts';
import type { Request, Unlearned } from '../read/request.ts';
import { consultCache } from './caching.ts';
import type { Decision, Situation } from './decision.ts';
import { recall } from './known.ts';
import { routeOf, routeWithin, runsApart } from './placement.ts';
import { blockOn, slotsOf } from './rules.ts';

const FORWARD: Decision = { kind: 'forward' };
/** Behind a slower line, a transaction might have to leave its batch in order to begin, and would lose its place. */
const SHORT_LINE_MS = 20;

/** False if the decision is the same whatever the request is, so that it need not be read ahead. */
export function needsRequest(session: Situation): boolean {
  const { lease, state } = session;
  if (lease !== undefined)
    return (
      lease.conversation.caughtUp &&
      !lease.conversation.unsynced &&
      (isSteered(session) || session.profile.limitsShapes)
    );
  return state.portable || isSteered(session);
}

/**
 * @param ahead the request at the head of the inbox, if it has been read
 * @param lastReplica where the last read went, which may have a batch forming
 */
export function decide(session: Situation, ahead: Request | Unlearned | undefined, lastReplica?: Node): Decision {
  const { lease } = session;
  const replica = session.state.portable ? lease?.replica : undefined;
  if (lease === undefined && answersPing(session)) return { kind: 'ping' };
  if (lease !== undefined && (!lease.conversation.caughtUp || lease.conversation.unsynced))
    return replica === undefined || lease.conversation.caughtUp || lease.conversation.copyingIn
      ? FORWARD
      : { kind: 'replies' };
  if (ahead !== undefined && 'unlearned' in ahead) {
    const shape = ahead.unlearned;
    return isSteered(session) && mayLearn(session, shape) ? { kind: 'learn', shape } : decide(session, undefined);
  }
  return ahead === undefined && lease !== undefined && replica === undefined
    ? FORWARD
    : decideSettled(session, ahead, lastReplica);
}

/** The same, once the client's earlier requests are answered and the effects of this one are known. */
export function decideSettled(session: Situation, ahead: Request | undefined, lastReplica?: Node): Decision {
  const { lease, profile } = session;
  const block = ahead && blockOn(session, ahead);
  if (block !== undefined && mayRefuseAlone(session, ahead)) return { kind: 'blocked', fingerprint: block };
  // Otherwise the refusal is raised on its backend, in its turn.
  const allowed = block === undefined ? ahead : undefined;

  const cached =
    allowed !== undefined && (profile.caches || profile.dryRun) ? consultCache(session, allowed) : undefined;
  if (typeof cached === 'object' && 'kind' in cached) return cached;
  const recalled = allowed && recall(session, allowed.lead ?? allowed);
  if (typeof recalled === 'object') return recalled;

  // A transaction that may use a replica stays on the primary once it has read there, so that it never goes back in time.
  const cacheable = typeof cached === 'object' && !profile.dryRun && session.transaction?.held?.placement === 'primary';
  const shares = lease === undefined && mayShare(session, allowed, cacheable);
  const route =
    lease === undefined
      ? routeOf(session, ahead, shares ? lastReplica : undefined)
      : routeWithin(session, lease, ahead);
  if (route.kind !== 'node') return route;
  const pool = lease?.pool ?? (route.node === undefined ? session.service.primary : session.service.poolOf(route.node));
  const known =
    allowed !== undefined && profile.limited && lease?.conversation.idle !== false
      ? knownCost(session, allowed)
      : undefined;
  const estimate = typeof known === 'object' ? known : undefined;
  const over = estimate !== undefined && profile.guard.refuses && judge(estimate, profile.limits, 0) !== undefined;
  if (over && !ahead?.describes) return { kind: 'over limit', estimate };
  const cleared = !profile.limited || (known !== undefined && !over);
  const slots = allowed === ahead ? slotsOf(session, ahead) : undefined;
  const pays = shares && gainsByBatch(session, pool, route.onReplica, cacheable);
  const batched = pays && cleared && (slots === undefined || hasRoomInBatch(pool, slots));
  return {
    kind: batched ? 'batch' : 'backend',
    route,
    pool,
    read: typeof cached === 'object' ? cached : undefined,
    notCached: typeof cached === 'string' ? cached : undefined,
    outcomeKey: recalled,
    estimate: batched ? estimate : undefined,
    slots,
  };
}

function gainsByBatch({ transaction, client }: Situation, pool: Pool, onReplica: boolean, cacheable: boolean): boolean {
  if (transaction === undefined) return isBusy(pool);
  const waited = client.activeAt - (pool.waiters.first?.since ?? client.activeAt);
  return onReplica || (cacheable && isBusy(pool) && waited < SHORT_LINE_MS);
}

/** A batch has one slot for each read, and sends it back if that is gone by the time that it leaves. */
function hasRoomInBatch(pool: Pool, slots: readonly string[]): boolean {
  return slots.length === 1 && slots.every((slot): boolean => pool.shapes.hasRoom(slot));
}

/** One whole statement, which no server has a better error for, from a client that has no backend to fail. */
function mayRefuseAlone({ lease, transaction }: Situation, request: Request | undefined): boolean {
  const whole = request?.plain !== undefined && request.traits.single && !request.describes;
  return whole && lease === undefined && !transaction?.held?.failed;
}

/** For a statement that follows a Flush in a group on a replica, and so may come after any write. */
export function decideWithinGroup(session: Situation, lease: Lease): Decision {
  const route = routeWithin(session, lease, undefined);
  return route.kind === 'node' ? FORWARD : route;
}

/** The cache, the router or the cost limit has a say. */
function isSteered({ profile, state, service, lease }: Situation): boolean {
  if (profile.caches || profile.dryRun) return true;
  if (lease === undefined) return state.portable && (service.topology !== undefined || profile.limited);
  return (state.portable && lease.replica !== undefined) || (profile.limited && lease.conversation.idle);
}

/** With no backend to spare, the client keeps its place in line, and the look-up runs on the one that it gets. */
export function mayLearn({ lease, service }: Situation, shape: Shape): boolean {
  return lease !== undefined || shape.syntax === undefined || service.anyPool.hasSpare;
}

/** The server must answer if there is no sign of it, or if the client has had no answer yet: a monitor is asking about it. */
function answersPing({ client, state, service, transaction }: Situation): boolean {
  if (!isPing(client.link.inbox) || !client.served || !state.portable) return false;
  return (
    transaction === undefined &&
    state.subscription === undefined &&
    service.primary.backends.size > 0 &&
    !service.primary.paused
  );
}

/** Undefined if the check must be left to the request's backend. */
function knownCost(
  { profile, state, client, transaction }: Situation,
  request: Request,
): Estimate | 'exempt' | undefined {
  const { shape, traits, plain } = request;

  const statement = traits.single ? shape.syntax?.statements[0] : undefined;
  if (plain === undefined || statement === undefined || transaction?.held?.failed) return undefined;
  if (profile.guard.partOf(shape, statement, profile.limits) === undefined) return 'exempt';
  return state.hasOwnObjects
    ? undefined
    : profile.guard.find(runOf(client.link.inbox, request, plain), profile.limits, client.activeAt);
}

/** Whether it is a short read that is a transaction of its own, and safe to run twice. */
function mayShare(session: Situation, request: Request | undefined, cacheable: boolean): boolean {
  const { state, service, transaction, progress, client } = session;
  if (request?.timings === undefined || request.plain === undefined) return false;
  if (request.plain.statement?.fromSql || request.plain.statement?.unconfirmed) return false;
  if (!state.portable || !service.settings.read_batching || progress.unanswered > 1) return false;
  if ((transaction !== undefined && !runsApart(session, request, cacheable)) || state.subscription !== undefined)
    return false;
  return (
    !(request.effects.flags & Effect.ReadsSettings && state.unlistedSettings) && request.timings.fits(client.activeAt)
  );
}
