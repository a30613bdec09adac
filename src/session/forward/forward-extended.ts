/** The extended protocol. Each function gives false if its message must wait. */

import type { Recipient, Watcher } from '../../pool/owed.ts';
import { copyOf } from '../../protocol/buffers.ts';
import { close, describe, parse } from '../../protocol/client-messages.ts';
import { FromClient, HEADER_BYTES, Target } from '../../protocol/codes.ts';
import { endOfString, int32At } from '../../protocol/reader.ts';
import { labelOf } from '../../sql/parts.ts';
import { traitsOf } from '../../sql/traits.ts';
import { log } from '../../telemetry/log.ts';
import { Step } from '../analysis/statement-info.ts';
import type { Lease } from '../context.ts';
import { statementNameAt } from '../read/framing.ts';
import { isLeftUnbound } from '../read/read-declaration.ts';
import { Prepared } from '../state/prepared.ts';
import { accountBefore, canAccountFor, takeBaseline } from './accounting.ts';
import { passesBlocks } from './blocks.ts';
import { descriptionKeeper } from './descriptions.ts';
import { followExecute } from './follow.ts';
import { answerLocally } from './local.ts';
import { alignName } from './named-statements.ts';
import { restoreCursors, restorePortal, untilFinished } from './portals.ts';
import { askDescription, findShared, prepareShared, writeBind } from './shared-statements.ts';
import { admit, hasSteps, infoOf, noteRun, noteSent, prepareBackend, shapeAt, takeSteps, track } from './steps.ts';

const UNNAMED: Buffer = Buffer.of(0);
const CLOSE_UNNAMED: Buffer = close(Target.Statement, '');

export function forwardParse(lease: Lease, buffer: Buffer, start: number, end: number): boolean {
  const { session } = lease;
  const { state, analyst } = session;
  const { statements } = state;
  const name = statementNameAt(buffer, start + HEADER_BYTES, end);
  const textAt = endOfString(buffer, start + HEADER_BYTES, end) + 1;
  const textEnd = endOfString(buffer, textAt, end);
  const shape = shapeAt(lease, buffer, textAt, textEnd);
  // While the backend is idle it can serve the look-up that the Bind would otherwise need another one for.
  if ((lease.conversation.idle || shape?.syntax === undefined) && infoOf(lease, shape) === undefined) return false;
  if (!prepareBackend(lease, shape, traitsOf(shape))) return false;
  if (shape !== undefined && traitsOf(shape).local && answerLocally(lease, shape, buffer.subarray(start, end)))
    return false;
  if (name !== '' && !statements.isCertain(name, lease.group) && !lease.drained()) return false;

  const taken = name !== '' && statements.get(name) !== undefined;
  if (state.portable && taken && !alignName(lease, name, false)) return false;
  const objection = name === '' ? undefined : statements.objection(end - textAt);
  if (objection !== undefined) return lease.raise(objection);

  if (taken && state.portable && session.service.settings.log_pooler_errors)
    log.warn(`prepared statement '${name}' was already prepared`, { connection: session.client.identity.label });
  session.service.stats.clientParses += name !== '' && state.portable ? 1 : 0;
  const remembered = state.analysed ? !taken : name === '' || taken || shape?.mayReset || shape?.concernsSessions;
  if (!remembered) {
    const label = shape === undefined || taken ? undefined : labelOf(shape);
    const before = statements.labelOf(name);
    statements.label(name, label);
    return relay(lease, buffer, start, end, (outcome): void => {
      if (outcome !== 'done') statements.label(name, before);
    });
  }
  const definition = copyOf(buffer, textAt, end);
  const statement = new Prepared(
    definition,
    textEnd - textAt,
    shape,
    session.client.dialect,
    analyst.circumstances(lease),
  );
  const watcher = proposeName(lease, name, statement);
  const lasts = state.portable && (name !== '' || isLeftUnbound(session.client.link.inbox, end));
  const keeper = lasts ? descriptionKeeper(lease, statement) : undefined;
  if (name !== '' && state.portable) {
    prepareShared(lease, statement, keeper ?? lease, watcher, keeper?.keep);
    return true;
  }
  relay(lease, buffer, start, end, watcher, keeper);
  if (keeper !== undefined) askDescription(lease, name, keeper.keep);
  // The cache may share answers only between statements that promised the same columns, and a check of the cost must
  // read parameters as the types that they were first given.
  const { store } = session.service;
  if (name !== '' && (store.cacheEnabled || session.profile.limited))
    askDescription(lease, name, (found): void => statement.describe(found, store.catalog.epoch));
  return true;
}

export function forwardBind(lease: Lease, buffer: Buffer, start: number, end: number, whole: boolean): boolean {
  const { session, transaction } = lease;
  const nameStart = endOfString(buffer, start + HEADER_BYTES, end) + 1;
  const name = statementNameAt(buffer, nameStart, end);
  if (!session.state.statements.isCertain(name, lease.group) && !lease.drained()) return false;
  const statement = session.state.statements.get(name);
  const info = infoOf(lease, statement?.shape);
  if (info === undefined || !prepareBackend(lease, info.shape, info.traits)) return false;
  const { traits, effects } = info;
  const portal = statementNameAt(buffer, start + HEADER_BYTES, end);
  const label = statement === undefined ? session.state.statements.labelOf(name) : undefined;
  if (!passesBlocks(lease, info.shape ?? label)) return false;
  if (portal !== '') restorePortal(lease, portal);
  const serverName = locate(lease, name, statement);
  if (serverName === false) return false;
  if (hasSteps(lease, info) && !takeSteps(lease, info, buffer.subarray(start, end), statement?.runnable, whole))
    return false;

  const substitute = lease.found?.substitute;
  const accounted = canAccountFor(lease, effects);
  if (accounted) takeBaseline(lease);
  if (info.steps & Step.Cursors && statement !== undefined) restoreCursors(lease, info.shape, statement.definition);
  const narrows = whole && effects.rowPlan?.kind === 'write';
  admit(lease, info, accounted, narrows ? buffer.subarray(start, end) : undefined, statement?.runnable);
  if (label === undefined) noteSent(lease, info, buffer, start, end);
  else lease.sent.add(label, lease.group);
  const replayable =
    (info.steps & Step.Track) !== 0 && track(lease, info, buffer.subarray(start, end), statement?.runnable, whole);
  const actsOnExecute = statement !== undefined && (traits.followed || traits.controlsTransaction);
  if (!actsOnExecute) noteRun(lease, traits, effects.flags, replayable);
  const { portals } = transaction;
  // Only a read can be run again to make its portal. An unnamed one is lost only if its transaction moves.
  const renewable =
    whole && info.timings !== undefined && transaction.open && (portal !== '' || lease.replica !== undefined);
  const kept =
    statement !== undefined &&
    renewable &&
    (!portals.full || (transaction.split !== undefined && lease.replica !== undefined));
  portals.open(portal, kept ? { name: portal, statement, bind: copyOf(buffer, start, end) } : undefined);
  if (actsOnExecute || portals.watching) portals.watch(portal, actsOnExecute ? statement : undefined);

  if (substitute === undefined) return sendBind(lease, buffer, start, end, serverName);
  if (substitute.definition !== undefined) {
    lease.backend.state.unnamed = undefined;
    lease.conversation.send(parse('', substitute.definition), lease.prelude);
  }
  return sendBind(
    lease,
    substitute.message,
    0,
    substitute.message.length,
    substitute.definition ? UNNAMED : serverName,
  );
}

function sendBind(lease: Lease, buffer: Buffer, start: number, end: number, serverName: Buffer | true): true {
  if (serverName === true) return relay(lease, buffer, start, end);
  writeBind(lease.conversation.link, buffer, start, end, serverName);
  lease.conversation.expect(FromClient.Bind, lease);
  lease.session.service.stats.binds++;
  return true;
}

export function forwardDescribe(lease: Lease, buffer: Buffer, start: number, end: number): boolean {
  const { statements } = lease.session.state;
  const name = statementNameAt(buffer, start + HEADER_BYTES + 1, end);
  if (buffer[start + HEADER_BYTES] !== Target.Statement) {
    restorePortal(lease, name);
    return relay(lease, buffer, start, end);
  }
  if (!statements.isCertain(name, lease.group) && !lease.drained()) return false;
  const statement = statements.get(name);
  if (!prepareBackend(lease, statement?.shape, traitsOf(statement?.shape))) return false;
  const serverName = locate(lease, name, statement);
  if (typeof serverName === 'boolean') return serverName && relay(lease, buffer, start, end);
  lease.conversation.send(describe(Target.Statement, serverName.toString('latin1')), lease);
  return true;
}

export function forwardExecute(lease: Lease, buffer: Buffer, start: number, end: number): boolean {
  const { portals, open } = lease.transaction;
  const portal = statementNameAt(buffer, start + HEADER_BYTES, end);
  const limited = int32At(buffer, end - 4) !== 0;
  restorePortal(lease, portal);
  if (!limited) portals.finish(portal);
  const statement = portals.statementOf(portal);
  if (statement === undefined)
    return relay(lease, buffer, start, end, undefined, limited && open ? untilFinished(lease, portal) : lease);
  portals.finish(portal);
  const traits = traitsOf(statement.shape);
  if (!prepareBackend(lease, statement.shape, traits)) return false;
  if (lease.transaction.effects.unaccounted && traits.mayCommit && !accountBefore(lease, traits)) return false;
  noteRun(lease, traits, 0, false);
  lease.noteBlockEnding(traits.mayLeaveBlock && lease.replica !== undefined && lease.session.state.portable);
  if (!traits.followed) return relay(lease, buffer, start, end);
  followExecute(lease, statement, (watcher): boolean => relay(lease, buffer, start, end, watcher));
  return true;
}

/** A shared statement stays on the backend for others; only the client's name for it goes. */
export function forwardClose(lease: Lease, buffer: Buffer, start: number, end: number): boolean {
  const name = statementNameAt(buffer, start + HEADER_BYTES + 1, end);
  const { statements } = lease.session.state;
  if (buffer[start + HEADER_BYTES] === Target.Portal) lease.transaction.portals.close(name, true);
  if (buffer[start + HEADER_BYTES] !== Target.Statement) return relay(lease, buffer, start, end);
  if (statements.isCertain(name, lease.group) && statements.get(name) === undefined && name !== '') {
    statements.label(name, undefined);
    return relay(lease, buffer, start, end);
  }
  return relay(lease, buffer, start, end, proposeName(lease, name, undefined));
}

function relay(
  lease: Lease,
  buffer: Buffer,
  start: number,
  end: number,
  watcher?: Watcher,
  to: Recipient = lease,
): true {
  lease.conversation.link.writeRange(buffer, start, end);
  lease.conversation.expect(buffer[start] as number, to, watcher);
  return true;
}

/** Lets `name` stand for `statement` from now on, unless the server turns the message down. */
function proposeName(lease: Lease, name: string, statement: Prepared | undefined): Watcher {
  const { statements } = lease.session.state;
  const { state: backendState } = lease.backend;
  const proposal = statements.propose(name, statement, lease.group);
  if (name === '') backendState.unnamed = statement;
  return (outcome): void => {
    statements.withdraw(proposal);
    if (outcome !== 'done' && backendState.unnamed === statement) backendState.unnamed = undefined;
    if (outcome === 'done' && statement === undefined) backendState.named.delete(name);
    if (lease.ended) return;
    if (outcome === 'done') statements.set(name, statement);
    // The server drops the unnamed statement before it parses the next.
    else if (outcome === 'failed' && name === '') statements.set(name, undefined);
  };
}

/** The name that the backend has `statement` under; true if that is the client's own, false if it must be waited for. */
function locate(lease: Lease, name: string, statement: Prepared | undefined): Buffer | boolean {
  const { state: backendState } = lease.backend;
  if (name === '') {
    if (statement !== undefined && backendState.unnamed === statement) return true;
    backendState.unnamed = statement;
    lease.conversation.send(
      statement ? parse('', statement.definition) : CLOSE_UNNAMED,
      lease.prelude,
      (outcome): void => {
        if (outcome !== 'done' && backendState.unnamed === statement) backendState.unnamed = undefined;
      },
    );
    return true;
  }
  if (!lease.session.state.portable) return true;
  if (statement === undefined || statement.fromSql) return alignName(lease, name, true);
  return findShared(lease, statement)?.bytes ?? false;
}
