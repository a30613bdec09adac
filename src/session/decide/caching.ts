/** Whether a client is in a position to use the cache. */

import { textToDelete } from '../../cache/delete-command.ts';
import { type Demand, lookUp, withoutWaits } from '../../cache/lookup.ts';
import { whyUncacheable } from '../../cache/policy.ts';
import type { Read } from '../../cache/result-cache.ts';
import type { CheckedRead } from '../../cache/verify/check.ts';
import { Effect, type Effects } from '../../catalog/effects.ts';
import { FromServer, HEADER_BYTES, Status } from '../../protocol/codes.ts';
import { requestKey } from '../read/plain.ts';
import type { Plain, Request } from '../read/request.ts';
import type { Decision, Situation } from './decision.ts';
import { mayAnswerAlone } from './known.ts';

const FAILED = 'the transaction has failed';
const OPEN_PORTAL = 'the transaction has an open portal';
const HOLDS_LOCK = 'the client holds a lock';
const OWN_SNAPSHOT = 'the transaction has its own snapshot';
const LOCKING: number = Effect.Locks | Effect.TransactionLocks | Effect.AdvisoryLocks;

/** A decision; or for a request that goes to a server, the Read that may be stored, or why it may not. */
export function consultCache(session: Situation, whole: Request): Decision | Read | CheckedRead | string | undefined {
  const request = whole.lead ?? whole;
  const { shape, effects, plain, traits, size } = request;
  const { service, lease, profile, progress, client, state } = session;
  const { store } = service;
  const { inbox } = client.link;
  if (shape.syntax?.understood === false && plain?.bindAt === -1 && shape.text.startsWith('pgpool set')) {
    const text = textToDelete(inbox.buffer.toString('latin1', inbox.start + HEADER_BYTES, inbox.start + size - 1));
    if (text !== undefined) return { kind: 'delete', text };
  }
  if (!traits.selects) return traits.single ? undefined : 'it shares its string with other statements';
  const reason =
    whyUncacheable(effects, shape.hints, service.settings, store.catalog) ?? whyNotThisClient(session, effects);
  if (reason !== undefined) return reason;
  const inBlock = session.transaction?.held !== undefined || lease?.conversation.status === Status.InTransaction;
  const text = plain && requestKey(client, size, plain, plain.statement && session.analyst.circumstances(lease));
  if (plain === undefined || text === undefined) return 'it is not one whole statement, or is new to this client';
  const tied = inBlock ? whyNotOnPortal(session, plain) : whyNotApart(session, whole, plain);
  if (tied !== undefined) return tied;

  const read: Read = {
    key: profile.scope((effects.flags & Effect.ReadsSettings) !== 0) + text,
    shape,
    effects,
    source: store,
  };
  const demand: Demand = {
    orderedAt: state.orderedAt,
    ownWrites: state.ownWrites,
    global: profile.consistency === 'global',
    feedProven: progress.feedProven,
    // A client with a transaction may hold a lock that the running read is waiting for.
    mayJoin: lease === undefined && !progress.joined,
    askedShared: progress.askedShared,
  };
  const found = lookUp(store, read, profile.dryRun ? withoutWaits(demand, store.feed) : demand, client.activeAt);
  if (found.kind === 'hit' && inBlock && plain.rowLimit !== 0 && isSuspended(found.entry.reply))
    return 'its row limit was reached inside a transaction';
  if (found.kind === 'hit' && (profile.dryRun || progress.sampled)) return { ...read, expected: found.entry };
  if (found.kind === 'hit') return { kind: 'hit', read, entry: found.entry };
  if (found.kind === 'running') return profile.dryRun ? { ...read, expected: 'running' } : found;
  if (found.kind === 'miss') return read;
  return found.kind === 'shared' ? { kind: 'shared', read } : { kind: 'unproven' };
}

export function whyNotThisClient(session: Situation, effects: Effects): string | undefined {
  const { state } = session;
  const reason = whyNotInTransaction(session);
  if (reason !== undefined) return reason;
  if (effects.flags & Effect.ReadsSettings && state.unlistedSettings)
    return 'it reads settings that pgweir may not know of';
  if (state.pins.length > 0 && state.pins.includes('unread state')) return "the client's state could not be read";
  if (state.pins.length > 0 && state.pins.includes('advisory lock')) return HOLDS_LOCK;
  return session.service.store.feed?.live ? undefined : 'writes made elsewhere cannot be heard';
}

/** Under READ COMMITTED each statement sees what is committed when it starts, as one outside a transaction does. */
function whyNotInTransaction(session: Situation): string | undefined {
  const { transaction, lease } = session;
  if (transaction?.held !== undefined)
    return transaction.held.failed ? FAILED : transaction.held.readCommitted ? undefined : OWN_SNAPSHOT;
  if (transaction === undefined || lease === undefined || lease.conversation.status === Status.Idle) return undefined;
  if (lease.conversation.status === Status.Failed) return FAILED;
  if (!transaction.readCommitted) return OWN_SNAPSHOT;
  if (transaction.portals.anyNamedOpen) return OPEN_PORTAL;
  const { flags } = transaction.effects;
  if (flags & LOCKING && !(flags & Effect.Unknown)) return HOLDS_LOCK;
  if (flags & (Effect.Writes | Effect.WritesAnything) || transaction.locals === undefined)
    return 'the transaction has written, or changed a setting';
  return mayAnswerAlone(session) ? undefined : 'the server would take the transaction for idle';
}

/** In a transaction block its portal outlasts the request, so pgweir must be able to make it again. */
function whyNotOnPortal({ transaction }: Situation, { portal, bindAt }: Plain): string | undefined {
  const portals = transaction?.portals;
  if (portals?.anyOpen && (bindAt < 0 || portal !== '')) return OPEN_PORTAL;
  return portal !== '' && (portals?.full || portals?.find(portal)) ? OPEN_PORTAL : undefined;
}

/** Outside a block, the statements before one Sync are one transaction. */
function whyNotApart({ profile }: Situation, whole: Request, { synced, portal }: Plain): string | undefined {
  const apart = whole.reads && whole.runs !== 'otherwise' && portal === '' && profile.isolation.startsWith('read ');
  return synced || apart ? undefined : 'it shares its transaction with other statements';
}

/** A CommandComplete is longer, and ends with a zero. */
function isSuspended(reply: Buffer): boolean {
  const closed = reply[reply.length - HEADER_BYTES] === FromServer.CloseComplete && reply.at(-1) === 4;
  return closed ? isSuspended(reply.subarray(0, -HEADER_BYTES)) : reply.at(-1) === 4;
}
