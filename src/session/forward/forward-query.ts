/** The simple protocol: Query and FunctionCall. */

import { addChecks } from '../../guard/string-checks.ts';
import type { Watcher } from '../../pool/owed.ts';
import { Splice } from '../../pool/splice.ts';
import { copyOf } from '../../protocol/buffers.ts';
import { SYNC } from '../../protocol/client-messages.ts';
import { FromClient, HEADER_BYTES } from '../../protocol/codes.ts';
import { type StatementInfo, Step } from '../analysis/statement-info.ts';
import type { Lease } from '../context.ts';
import { canAccountFor, HiddenBlock, takeBaseline } from './accounting.ts';
import { addBlock, mayBeString, passesBlocks } from './blocks.ts';
import { limitsOf } from './cost-check.ts';
import { followQuery } from './follow.ts';
import { answerLocally } from './local.ts';
import { restoreCursors } from './portals.ts';
import { admit, hasSteps, infoOf, noteRun, noteSent, prepareBackend, shapeAt, takeSteps, track } from './steps.ts';

/** `end` is short of the message's end when that is too long to be held. False if the message must wait. */
export function forwardQuery(lease: Lease, buffer: Buffer, start: number, end: number, whole: boolean): boolean {
  const { conversation, session, transaction } = lease;
  const type = buffer[start] as number;
  const isQuery = type === FromClient.Query;
  const shape = isQuery && whole ? shapeAt(lease, buffer, start + HEADER_BYTES, end - 1) : undefined;
  const info = infoOf(lease, shape);
  if (info === undefined || !prepareBackend(lease, shape, info.traits)) return false;
  const { traits, effects, steps } = info;
  if (!passesBlocks(lease, shape)) return false;
  if (steps & Step.Answer && shape !== undefined && answerLocally(lease, shape, buffer.subarray(start, end)))
    return false;
  if (hasSteps(lease, info) && !takeSteps(lease, info, buffer.subarray(start, end), undefined, whole)) return false;

  const spliced = traits.followed || !traits.single || session.profile.blocked !== undefined;
  const splice = spliced ? spliceFor(lease, info, buffer.subarray(start, end)) : undefined;
  const replacement = splice?.finish() ?? lease.found?.substitute?.message;
  const { insideBlock } = transaction.effects;
  const accounted =
    isQuery && !traits.controlsTransaction && (insideBlock || !lease.inGroup) && canAccountFor(lease, effects);
  if (accounted && insideBlock) takeBaseline(lease);
  if (steps & Step.Cursors) restoreCursors(lease, shape, buffer.subarray(start, end));
  admit(lease, info, accounted, whole && effects.rowPlan?.kind === 'write' ? buffer.subarray(start, end) : undefined);
  noteSent(lease, info, buffer, start, end);
  const replayable = (steps & Step.Track) !== 0 && track(lease, info, buffer.subarray(start, end), undefined, whole);
  const hidden = accounted && !insideBlock ? new HiddenBlock(lease, splice ?? lease) : undefined;
  noteRun(lease, traits, effects.flags, replayable);
  if (isQuery) transaction.portals.dropUnnamed();

  if (replacement === undefined) conversation.link.writeRange(buffer, start, end);
  else conversation.link.write(replacement);
  if (whole) hidden?.keepBusy();
  if (splice !== undefined) lease.holdNextGroup();
  const watcher = isQuery && session.state.statements.get('') !== undefined ? dropUnnamed(lease) : undefined;
  conversation.expect(
    type,
    hidden ?? splice ?? lease,
    lease.inGroup || accounted || conversation.unsynced ? endIfPreludeFails(lease, watcher) : watcher,
  );
  if (isQuery) lease.backend.state.unnamed = undefined;
  lease.endGroup();
  return true;
}

/** The error that the client was given for a prelude stands for this query's. It is still owed a ReadyForQuery. */
export function endFailedQuery(lease: Lease, type: number): void {
  lease.conversation.send(SYNC, lease, type === FromClient.Query ? dropUnnamed(lease) : undefined);
  lease.endGroup();
}

/** For a string whose statements must be followed or checked one by one. */
function spliceFor(lease: Lease, { shape, traits }: StatementInfo, message: Buffer): Splice | undefined {
  const { session, transaction, found } = lease;
  const checked =
    !traits.single && shape !== undefined && (limitsOf(lease) !== undefined || found?.limits !== undefined);
  const ruled = session.profile.blocked !== undefined && shape !== undefined && mayBeString(shape);
  if (!traits.followed && !checked && !ruled) return undefined;
  const sent = found?.substitute?.message ?? message;
  const splice = new Splice(copyOf(sent, HEADER_BYTES, sent.length - 1), session.client.dialect, lease);
  if (ruled) addBlock(lease, shape, splice);
  if (checked)
    addChecks(session.profile.guard, transaction, shape, splice, (): boolean =>
      session.analyst.mayHaveSideEffects(shape, lease),
    );
  if (!traits.followed && !checked && !splice.changed) return undefined;
  followQuery(lease, shape?.syntax?.statements ?? [], splice);
  return splice;
}

/** For a query that is sent before it is known how the prelude fared. */
function endIfPreludeFails(lease: Lease, watcher: Watcher | undefined): Watcher {
  return (outcome): void => {
    watcher?.(outcome);
    if (outcome !== 'skipped' || !lease.preludeFailed) return;
    lease.clearPreludeFailure();
    lease.conversation.send(SYNC, lease);
  };
}

function dropUnnamed(lease: Lease): Watcher {
  const { statements } = lease.session.state;
  const proposal = statements.propose('', undefined, lease.group);
  return (outcome): void => {
    statements.withdraw(proposal);
    if (outcome === 'done' && !lease.ended) statements.set('', undefined);
  };
}
