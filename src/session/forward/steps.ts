/** What happens between knowing a statement and writing it. Each function gives false if its message must wait. */

import { feedSecret } from '../../cache/feed/row-seal.ts';
import { Effect, type Effects } from '../../catalog/effects.ts';
import type { Write } from '../../catalog/ledger.ts';
import { writeOf } from '../../catalog/rows/written-rows.ts';
import { script, sendAll } from '../../pool/ask.ts';
import { FromClient, HEADER_BYTES } from '../../protocol/codes.ts';
import { ClientError } from '../../protocol/errors.ts';
import { foldCase } from '../../sql/fold-case.ts';
import { countedIn } from '../../sql/parts.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Traits } from '../../sql/traits.ts';
import { type StatementInfo, Step } from '../analysis/statement-info.ts';
import type { Lease } from '../context.ts';
import { isRunAtOnce } from '../read/read-declaration.ts';
import { countedAs } from '../read/statements-of.ts';
import { noteSplittable } from '../run/obstacles.ts';
import { retryOnPrimary } from '../run/recovery.ts';
import { LEXING, MEANING } from '../state/circumstances.ts';
import { ANY_SETTING, LASTING } from '../transaction/effects.ts';
import { heldBegin } from '../transaction/held-begin.ts';
import type { LocalSettings } from '../transaction/local-settings.ts';
import { accountFirst } from './accounting.ts';
import { limitsOf, passesLimits } from './cost-check.ts';
import { alignNames } from './named-statements.ts';
import { sendOwedCloses } from './portals.ts';
import { claimSequences, setUp } from './set-up.ts';
import { closeObsolete } from './shared-statements.ts';
import { findSubstitute } from './substitute.ts';
import { settingNames, vet } from './vet.ts';

const TAKE_SNAPSHOT: readonly Buffer[] = script('SELECT');

/** The shape of the Query or Parse at the head of the inbox, which may have been read ahead. */
export function shapeAt(lease: Lease, buffer: Buffer, start: number, end: number): Shape | undefined {
  const { current, analyst } = lease.session;
  return (lease.transaction.changing === undefined && current.nextShape) || analyst.shapeOf(buffer, start, end, lease);
}

/** Undefined while the statement's effects are being worked out. */
export function infoOf(lease: Lease, shape: Shape | undefined): StatementInfo | undefined {
  const { session } = lease;
  const info = session.analyst.infoOf(shape, lease);
  if (info === undefined && shape !== undefined && lease.drained())
    session.perform(session.analyst.learn(shape, lease));
  if (info === undefined || lease.replica === undefined || !isNoLongerSplit(lease, info)) return info;
  session.perform(
    Promise.resolve().then((): void => {
      if (!lease.ended) retryOnPrimary(lease);
    }),
  );
  return undefined;
}

/**
 * It was sent to a replica as a proven read, or a local setting, and definitions have changed since. Were it to run there
 * now, a transaction that may yet write could never leave.
 */
function isNoLongerSplit({ transaction, session }: Lease, { effects, changes }: StatementInfo): boolean {
  const { request, reply } = session.current;
  if (transaction.split === undefined || request === undefined || !reply?.holding) return false;
  if (request.changes === 'local') return changes !== 'local';
  return request.reads && (effects.flags & (Effect.NeedsPrimary | Effect.ReadsClock | ANY_SETTING)) !== 0;
}

/** Readies the backend for a message about `shape`. */
export function prepareBackend(lease: Lease, shape: Shape | undefined, { followed }: Traits): boolean {
  if (!lease.setUp && !setUp(lease)) return false;
  sendOwedCloses(lease);
  if (followed) return lease.drained() && (!lease.session.state.portable || alignNames(lease, shape));
  if (lease.backend.state.obsolete.length > 0) closeObsolete(lease);
  return true;
}

/** Whether a Query or Bind must go through `takeSteps`. An ordinary one need not. */
export function hasSteps({ session, transaction }: Lease, { steps }: StatementInfo): boolean {
  const due = steps & (Step.Substitute | Step.Vet | Step.Account);
  return due !== 0 || transaction.effects.unaccounted || transaction.limits !== undefined || session.profile.limited;
}

/** For a Query, or a Bind with the definition of its statement. If `whole` is false, `message` is only its head. */
export function takeSteps(
  lease: Lease,
  info: StatementInfo,
  message: Buffer,
  definition: Buffer | undefined,
  whole: boolean,
): boolean {
  const { effects, steps } = info;
  const shape = whole ? info.shape : undefined;
  if (!accountFirst(lease, info, message[0] !== FromClient.Bind)) return false;
  if (shape !== undefined && steps & Step.Substitute && !findSubstitute(lease, shape, effects, message, definition))
    return false;
  const vetted = steps & Step.Vet ? vet(lease, shape, effects, message, definition) : undefined;
  if (vetted instanceof ClientError) return refuse(lease, shape, vetted);
  const limits = limitsOf(lease);
  if (limits !== undefined && shape !== undefined) {
    lease.noteShape(shape);
    if (!passesLimits(lease, limits, { shape, effects, message, definition })) return false;
  }
  if (vetted !== undefined) lease.remember({ limits: vetted });
  return true;
}

/**
 * Takes account of a Query, Bind or FunctionCall that is about to be written. `accounted` as for TransactionEffects.
 * `message` is needed only if it is whole, and its effects have a plan of the rows that it writes.
 */
export function admit(
  lease: Lease,
  info: StatementInfo,
  accounted: boolean,
  message: Buffer | undefined,
  definition?: Buffer,
): void {
  const { transaction, session, found } = lease;
  if (info.steps & Step.Sequences && session.state.portable) noteSequences(lease, info);
  if (transaction.owesSnapshot && setsIsolation(info.shape)) {
    transaction.noteSnapshot();
    sendAll(lease.conversation, TAKE_SNAPSHOT, lease.prelude);
  }
  session.analyst.forgetLearned();
  const { effects, shape } = info;
  const write: Write =
    message === undefined || transaction.changing === 'tokens' || !rowsMatter(lease, effects)
      ? effects
      : writeOf(
          effects,
          { shape, message, definition },
          session.client.dialect,
          transaction.effects.writeCount,
          transaction.store.ledger.hearsEchoes,
        );
  if (write.claim !== undefined) transaction.effects.watchOutcome(lease.conversation.errors);
  transaction.effects.add(effects, shape, lease.replica?.role === 'replica', accounted, write);
  if (found?.limits !== undefined) transaction.setLimits(found.limits);
  lease.noteStatement();
}

/** Whether a cache or a router, here or in another instance, could gain by knowing which rows are written. */
function rowsMatter({ transaction: { store }, session }: Lease, { writes }: Effects): boolean {
  const { ledger } = store;
  if (store.hasReplicas || ledger.hearsEchoes || feedSecret(session.service.settings) !== '') return true;
  return writes.some((oid): boolean => ledger.isCached(oid));
}

/** Notes what a Query or Bind is to be counted as. */
export function noteSent(
  lease: Lease,
  { shape, traits }: StatementInfo,
  buffer: Buffer,
  start: number,
  end: number,
): void {
  const { sent, group, session } = lease;
  if (shape === undefined) return;
  if (traits.single || buffer[start] !== FromClient.Query) {
    sent.add(traits.followed ? countedAs(shape, session.state.statements) : shape, group);
    return;
  }
  for (const each of countedIn(shape, buffer, start + HEADER_BYTES, end - 1, session.client.dialect))
    sent.add(each, group);
}

/** That is refused once a transaction has run a query. */
function setsIsolation(shape: Shape | undefined): boolean {
  const first = shape?.syntax?.statements[0];
  return first?.kind === 'transaction' && (first.action === 'set-transaction' || first.action === 'begin');
}

/** Takes account of a statement that is about to run. `replayable` is what `track` gave. */
export function noteRun(lease: Lease, traits: Traits, flags: number, replayable: boolean): void {
  const { transaction, session } = lease;
  if (traits.begin !== undefined) {
    const { profile, state, client } = session;
    transaction.begin(heldBegin(traits.begin, profile.isolation, state.readOnlyByDefault, client.activeAt));
    lease.noteBegin();
  }
  if (session.service.topology !== undefined) noteSplittable(lease, traits);
  if (transaction.run(traits, flags, replayable)) lease.holdNextGroup();
}

/** For a statement with `Step.Track`, after `admit`. True if it only makes local settings that can be made again. */
export function track(
  lease: Lease,
  info: StatementInfo,
  message: Buffer,
  definition: Buffer | undefined,
  whole: boolean,
): boolean {
  const { transaction } = lease;
  const { effects } = info;
  const { flags } = effects;
  const locals = whole && info.changes === 'local' ? localsAfter(lease, info, message, definition) : undefined;
  if (flags & ANY_SETTING) transaction.setLocals(locals);
  if (flags & (Effect.Defines | Effect.TemporaryObjects) && !transaction.effects.unaccounted)
    lease.backend.state.wroteCatalogs = true;
  if (flags & (LASTING | Effect.ChangesNames)) lease.holdNextGroup();
  if ((flags & Effect.ChangesNames && locals === undefined) || (flags & Effect.TemporaryObjects && transaction.names))
    transaction.resolveNames('stale');
  if (flags & ANY_SETTING) trackSettings(lease, effects, message, definition, whole);
  return locals !== undefined;
}

/** The statement must be sure to run inside a block, or else to fail it. */
function localsAfter(
  { transaction, beganInGroup, session: { client } }: Lease,
  { shape }: StatementInfo,
  message: Buffer,
  definition: Buffer | undefined,
): LocalSettings | undefined {
  const { inbox } = client.link;
  const runs = message[0] === FromClient.Query || isRunAtOnce(inbox, inbox.start, inbox.start + message.length);
  const sure = runs && shape !== undefined && (transaction.effects.insideBlock || (beganInGroup && transaction.open));
  return sure ? transaction.locals?.after(shape, message, definition, client) : undefined;
}

function trackSettings(
  lease: Lease,
  effects: Effects,
  message: Buffer,
  definition: Buffer | undefined,
  whole: boolean,
): void {
  const { transaction } = lease;
  const { flags } = effects;

  const unnamed = (flags & Effect.SetsAnySetting) !== 0;
  const names = settingNames(effects, message).map(foldCase);
  const custom = transaction.effects.customSettings();
  for (const name of names) custom.add(name);
  if (unnamed) custom.guessFrom(definition ?? message, message, whole || definition !== undefined);
  const touches = (group: readonly string[]): boolean =>
    unnamed || names.length === 0 || names.some((name): boolean => group.includes(name));
  if (!touches(MEANING)) return;
  transaction.changeMeaning(touches(LEXING));
  lease.holdNextGroup();
}

function refuse(lease: Lease, shape: Shape | undefined, error: ClientError): false {
  lease.noteShape(shape);
  return lease.raise(error);
}

function noteSequences(lease: Lease, { shape, effects }: StatementInfo): void {
  const { state, service } = lease.session;
  claimSequences(lease, lease.found?.substitute?.hasValues ? effects.flags & ~Effect.ReadsSequence : effects.flags);
  if ((effects.flags & Effect.AdvancesSequence) === 0) return;
  // Saving values costs the server a statement, which a transaction that has been told its keys will seldom want.
  const told = lease.transaction.open && !service.store.readsSequencesLate && shape?.text.includes('returning');
  if (!told && service.defaults?.runsBlocks) state.trackSequences();
  state.sequences?.note(lease.backend, lease.pool, effects, shape);
}
