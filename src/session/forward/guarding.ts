/** The cost limit's part in forwarding a statement. */
import { Effect, type Effects } from '../../catalog/effects.ts';
import { judge, plannedPart } from '../../guard/judge.ts';
import { isLimited, type Limits } from '../../guard/limits.ts';
import type { Estimate } from '../../guard/plan.ts';
import { FromClient, HEADER_BYTES, Status } from '../../protocol/codes.ts';
import type { ClientError } from '../../protocol/errors.ts';
import { endOfString } from '../../protocol/reader.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Statement } from '../../sql/syntax.ts';
import { log } from '../../telemetry/log.ts';
import { traitsOf } from '../analysis/traits.ts';
import type { Plain, Request } from '../dispatch/request.ts';
import type { Holder, Lease } from '../lease.ts';
import type { Session } from '../session.ts';
import { ANY_SETTING } from '../state/footprint.ts';
import { explainAhead, isExplainable } from './explain-ahead.ts';

/** A Query, or a Bind with the definition of its statement. */
export interface Run {
  readonly shape: Shape;
  readonly effects: Effects;
  readonly message: Buffer;
  readonly definition: Buffer | undefined;
}

/** Makes plans differ from those of other clients with the same settings. */
const PRIVATE: number = ANY_SETTING | Effect.Defines | Effect.TemporaryObjects;

/** An EXECUTE with a call or an operator among its arguments. */
const COMPUTED_ARGUMENT = /\bexecute (?:"[^"]*"|[^\s(])+ \(.*[(+*/<>=~!@#%^&|`]/s;

/** The limits in force for the client's next statement; undefined if there are none. */
export function limitsOf({ holder: { profile }, block }: Lease): Limits | undefined {
  if (block.limits === undefined) return profile.limited ? profile.limits : undefined;
  const limits = profile.limitsWith(block.limits);
  return isLimited(limits) ? limits : undefined;
}

/** `prepared` has what earlier statements of the same string prepare. */
export function partOf(
  { state, service }: Holder,
  shape: Shape,
  statement: Statement,
  limits: Limits,
  prepared?: ReadonlyMap<string, Statement>,
): 'whole' | 'inner' | undefined {
  const { cost_limit_allow: allowed } = service.settings;
  if (allowed.length > 0 && allowed.includes(shape.fingerprint)) return undefined;
  return plannedPart(
    shape,
    statement,
    limits.selectOnly,
    (name): Statement | undefined => prepared?.get(name) ?? state.statements.get(name)?.shape?.syntax?.statements[0],
  );
}

/** Holds a text of one statement to the limits. False if its message must wait, for a plan or for its refusal. */
export function passesLimits(lease: Lease, limits: Limits, run: Run): boolean {
  const { holder, conversation } = lease;
  const statement = traitsOf(run.shape).single ? run.shape.syntax?.statements[0] : undefined;
  const part = statement && partOf(holder, run.shape, statement, limits);
  if (part === undefined || (conversation.status === Status.Failed && conversation.caughtUp && !lease.inGroup))
    return true;
  if (hasVolatileArguments(lease, run.shape, run.shape)) return true;
  // Only the server's answer shows that a pipelined request has ended its transaction, and with it the sum.
  if (limits.transaction > 0 && !lease.block.open) lease.holdNextGroup();

  const { costs } = holder.service.store;
  const shared = (lease.footprint.flags & PRIVATE) === 0 && plansAlike(holder);
  const estimate = lease.estimate ?? (shared ? costs.find(...subject(holder, run), holder.client.activeAt) : undefined);
  // An earlier request may yet fail the transaction, and the statement's answer is then the server's to give.
  const stops = estimate === undefined || judge(estimate, limits, lease.block.spent) !== undefined;
  if (stops && lease.group > 0 && !lease.inGroup && !lease.drained()) return false;
  // Only now: an estimate that is not shared would otherwise be lost by that wait, and asked for again without end.
  lease.estimate = undefined;
  if (estimate === undefined) {
    if (!isExplainable(run, holder.client.dialect)) return true;
    const expiresAt = performance.now() + holder.service.settings.cost_verdict_ttl;
    const keep = shared ? costs.expect(...subject(holder, run), expiresAt) : undefined;
    costs.count(run.shape, 'checks');
    explainAhead(lease, run, part, (found): void => {
      lease.estimate = found;
      keep?.(found);
    });
    return lease.holdNextMessage();
  }
  const refusal = charge(holder, run.shape, estimate, limits, lease.block.spent);
  if (refusal !== undefined) return lease.raise(refusal);
  lease.block.spent += estimate.cost;
  return true;
}

function plansAlike({ state: { pins } }: Holder): boolean {
  return !pins.includes('temporary object') && !pins.includes('unread state');
}

/**
 * For a client with no transaction on a backend, by a recent estimate alone. Gives the refusal, if `mayRefuse`; otherwise whether the
 * request has been passed, which happens only if `mayPass`. Anything else is left to `passesLimits`.
 */
export function chargeIfKnown(
  session: Session,
  request: Request,
  plain: Plain,
  mayPass: boolean,
  mayRefuse: boolean,
): ClientError | boolean {
  const { shape, effects, traits } = request;
  const { limits } = session.profile;
  const statement = traits.single ? shape.syntax?.statements[0] : undefined;
  if (statement === undefined || session.state.opening?.failed) return false;
  if (partOf(session, shape, statement, limits) === undefined) return true;
  if (!plansAlike(session)) return false;

  const { inbox } = session.client.link;
  const view = (at: number, skip: number): Buffer => inbox.buffer.subarray(at + skip, at + inbox.sizeAt(at));
  const definition = plain.parseAt >= 0 ? view(inbox.start, HEADER_BYTES + 1) : plain.statement?.runnable;
  const run = { shape, effects, definition, message: view(inbox.start + Math.max(0, plain.bindAt), 0) };
  const estimate = session.service.store.costs.find(...subject(session, run), session.client.activeAt);
  if (estimate === undefined) return false;
  const refused = session.service.settings.cost_limit_action === 'reject' && judge(estimate, limits, 0) !== undefined;
  if (refused ? !mayRefuse : !mayPass) return false;
  return charge(session, shape, estimate, limits, 0) ?? true;
}

/** Counts a call, and gives the error if it is to be refused. */
export function charge(
  { service, client }: Holder,
  shape: Shape,
  estimate: Estimate,
  limits: Limits,
  spent: number,
): ClientError | undefined {
  const { costs } = service.store;
  const record = costs.recordOf(shape);
  record.calls++;
  record.highestCost = Math.max(record.highestCost, estimate.cost);
  const refusal = judge(estimate, limits, spent);
  if (refusal === undefined) return undefined;
  const refuses = service.settings.cost_limit_action === 'reject';
  costs.count(shape, 'overLimit');
  // A storm must not flood the log: the 1st, 2nd, 4th, 8th… call of a shape is written.
  if ((record.overLimit & (record.overLimit - 1)) === 0) {
    const outcome = `${refuses ? 'refused' : 'allowed'} shape ${record.fingerprint}, ${record.overLimit} over so far`;
    log.warn(`${refusal.message} (${outcome}): ${refusal.report.detail}`, { connection: client.identity.label });
  }
  if (refuses) costs.count(shape, 'refusals');
  return refuses ? refusal : undefined;
}

/** EXPLAIN EXECUTE evaluates the arguments, so one with a side effect would have it twice. `own` is part of `whole`. */
export function hasVolatileArguments(lease: Lease, whole: Shape, own: Shape): boolean {
  if (traitsOf(whole).executes.length === 0) return false;
  return COMPUTED_ARGUMENT.test(own.text) && lease.holder.analyst.mayHaveSideEffects(whole, lease);
}

/** What an estimate is kept under. */
function subject(
  { profile, state }: Holder,
  { shape, effects, message, definition }: Run,
): [string, Shape, Effects, () => string] {
  const { executes } = traitsOf(shape);
  // A parameter's declared type decides whether an index can serve it.
  const typesAt = definition === undefined ? 0 : definition.indexOf(0) + 1;
  const types =
    definition !== undefined && definition.length > typesAt + 2 ? definition.toString('latin1', typesAt) : '';
  const values = (): string => {
    const bodies = executes.map((name): string => state.statements.get(name)?.definition.toString('latin1') ?? '');
    if (message[0] === FromClient.Query) return bodies + message.toString('latin1');
    const valuesAt = endOfString(message, endOfString(message, HEADER_BYTES, message.length) + 1, message.length);
    return `${bodies}${definition?.toString('latin1')}${message.toString('latin1', valuesAt)}`;
  };
  const scope = profile.scope((effects.flags & Effect.ReadsSettings) !== 0) + types;
  return [scope, shape, executes.length > 0 ? { ...effects, planIsFixed: false } : effects, values];
}
