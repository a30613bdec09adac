/** Which node a request goes to, given the transaction that it is part of. */

import { mentionsTime } from '../../cache/policy.ts';
import { Effect, NO_EFFECTS } from '../../catalog/effects.ts';
import { isForming } from '../../pool/batcher.ts';
import { Status } from '../../protocol/codes.ts';
import {
  chooseNode,
  continueOnReplica,
  type NoNode,
  ONLY_NODE,
  type Route,
  type RoutedRequest,
} from '../../router/choice.ts';
import type { Node } from '../../router/node.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Lease } from '../context.ts';
import { runOf, searchedIn, valuesIn } from '../read/plain.ts';
import type { Request } from '../read/request.ts';
import { type HeldBegin, MAX_HELD_MS } from '../transaction/held-begin.ts';
import { NO_LOCALS } from '../transaction/local-settings.ts';
import { suspending } from '../transaction/portals.ts';
import type { Situation } from './decision.ts';

const MOVE = { kind: 'move' } as const;

/** For a client with no backend. `lastReplica` is given only if the request may join a batch. */
export function routeOf(
  session: Situation,
  request: Request | undefined,
  lastReplica: Node | undefined,
): Route | NoNode {
  const { service, state, progress } = session;
  const { topology } = service;
  if (topology === undefined) return ONLY_NODE;
  // Reads that arrive together stay together, so it is whole batches that are balanced over the replicas.
  const forming =
    lastReplica !== undefined &&
    request?.timings !== undefined &&
    topology.nodes.includes(lastReplica) &&
    isForming(service.poolOf(lastReplica), state.settings.key, request.timings);
  const routed = request && asRouted(session, request);
  return chooseNode(session, topology, routed, forming ? lastReplica : undefined, progress.since && performance.now());
}

export function routeWithin(
  session: Situation,
  lease: Lease,
  request: Request | undefined,
): Route | NoNode | typeof MOVE {
  const { replica, transaction, conversation } = lease;
  const here = replica === undefined ? ONLY_NODE : { ...ONLY_NODE, node: replica, onReplica: true };
  if (replica === undefined || !session.state.portable) return here;
  const { readCommitted, fixedSnapshot } = transaction;
  const movable = transaction.movable && !lease.inGroup;
  const failed = conversation.status === Status.Failed;
  const routed = request && asRouted(session, request);
  if (transaction.split !== undefined && movable && (failed || !routed?.splits)) return onlyEnds(request) ? here : MOVE;
  const open = { replica, readCommitted, fixedSnapshot, movable, failed };
  const { topology } = session.service;
  const next = continueOnReplica(session, topology, open, routed, session.progress.since && performance.now());
  return next.kind === 'stay' ? here : (next as NoNode | typeof MOVE);
}

/** A local setting that can be made again elsewhere goes wherever its transaction's reads would. */
function asRouted(session: Situation, request: Request): RoutedRequest {
  const { transaction, client } = session;
  const { plain, shape, route, traits, effects, reads } = request;
  const searched = effects.rowPlan?.kind === 'read' ? searchedIn(client, request) : undefined;
  let routed: RoutedRequest = searched === undefined ? request : { route, traits, effects, reads, searched };
  if (transaction === undefined) return routed;
  if (request.changes === 'local' && plain?.rowLimit === 0 && plain.portal === '') {
    const { message, definition } = runOf(client.link.inbox, request, plain);
    if (transaction.locals?.after(shape, message, definition, client) !== undefined)
      routed = { route, traits, effects: NO_EFFECTS, reads: true };
  }
  return needsNoBlock(session, transaction.split, request, routed) ? { ...routed, splits: true } : routed;
}

/**
 * Whether a read of a held transaction may run as a transaction of its own. That spares the server a BEGIN and a COMMIT,
 * and lets it join a batch. One that is `cacheable` may without `split_transactions`, as a hit is another transaction's too.
 */
export function runsApart(session: Situation, request: Request, cacheable: boolean): boolean {
  const { transaction, profile } = session;
  const { plain, runs } = request;
  if (transaction?.held?.failed !== false || profile.limits.transaction > 0) return false;
  if (plain?.portal !== '' || runs !== 'to the end') return false;
  // It may ask about its transaction.
  if (request.effects.flags & Effect.Uncacheable) return false;
  // Local settings go before it under the same Sync. Were one to fail, a Query behind it would never be answered.
  const { locals } = transaction;
  const carries = locals === NO_LOCALS || (locals?.needsNoBlock === true && plain.bindAt >= 0);
  return carries && needsNoBlock(session, cacheable ? transaction.held : transaction.split, request, request);
}

/** Whether the transaction that `begin` opens can stay off the primary while this runs. */
function needsNoBlock(
  session: Situation,
  begin: HeldBegin | undefined,
  request: Request,
  { reads, effects }: RoutedRequest,
): boolean {
  const { transaction, client } = session;
  const { shape, traits, runs, changes } = request;
  if (begin === undefined || client.activeAt - begin.at > MAX_HELD_MS || transaction?.portals.full) return false;
  const proven = reads && (effects.flags & (Effect.ReadsClock | Effect.NeedsPrimary)) === 0;
  const finishes = runs === 'to the end' || (runs === 'to a limit' && !suspending.has(shape));
  if (!proven || !finishes || !(traits.selects || changes === 'local')) return false;
  return !isSlow(session, shape) && !valuesIn(client.link.inbox, request).some(mentionsTime);
}

/** While it ran on a replica the transaction could not be opened on the primary, and `now()` would be late. */
function isSlow({ service }: Situation, { fingerprint }: Shape): boolean {
  const record = service.stats.top.records.get(fingerprint);
  return record !== undefined && record.totalMs > MAX_HELD_MS * (record.calls - record.fromCache);
}

function onlyEnds(request: Request | undefined): boolean {
  const [statement] = (request?.plain !== undefined && request.traits.single && request.shape.syntax?.statements) || [];
  return statement?.kind === 'transaction' && /^(commit|rollback)$/.test(statement.action) && !statement.chain;
}
