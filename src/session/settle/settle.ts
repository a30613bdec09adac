/** Brings the client's state up to date after a transaction, before the client hears that it has ended. */

import { Effect } from '../../catalog/effects.ts';
import { askWith } from '../../pool/ask.ts';
import { SettingSet } from '../../pool/setting-set.ts';
import { SYNC } from '../../protocol/client-messages.ts';
import { Status } from '../../protocol/codes.ts';
import { type ClientError, messageOf } from '../../protocol/errors.ts';
import { refusals } from '../../protocol/refusals.ts';
import { log } from '../../telemetry/log.ts';
import { catalogQuery } from '../analysis/lookup.ts';
import type { Lease } from '../context.ts';
import { hasForeignStatements } from '../forward/named-statements.ts';
import { type Inspection, inspect, MAX_SETTING_BYTES, type SettingsFound } from '../state/inspect.ts';
import { changeSettings, committed } from '../state/preamble.ts';
import type { Pin } from '../state/state.ts';
import { LASTING, REBINDING } from '../transaction/effects.ts';
import { moveChannels } from './channels.ts';

const MAX_SETTINGS = 1000;
const EVERYTHING: number = (LASTING & ~Effect.HiddenState) | Effect.Unknown;
/** A client that never leaves its backend has nothing to be pinned by; the rest only steers the catalog and the cache. */
const WITHOUT_POOLING: number =
  Effect.AdvisoryLocks | Effect.SetsSettings | Effect.SetsAnySetting | Effect.TemporaryObjects;

/** Pins that can end without any effect that says so. */
const RECHECKED: Partial<Record<Pin, number>> = {
  'held cursor': Effect.HeldCursors,
  'prepared statement': Effect.Unknown,
  'unread state': EVERYTHING,
};

/** Call when all is answered. Stamps what may have been committed. True if `settle` must come before the client is told. */
export function settleLedger(lease: Lease): boolean {
  const { transaction, session } = lease;
  const { effects } = transaction;
  const { status, errors } = lease.conversation;
  transaction.noteAnswered();
  if (effects.isOrderedAfterOthers(lease.sawRows, status)) session.state.noteOrdered();
  if (status === Status.Idle) effects.endOutcome(errors);
  const rows = effects.rowsCommitted();
  const stamp = effects.rest(status, true);
  if (stamp > 0) session.state.noteWrite(stamp, rows);
  return needsSettling(lease);
}

function needsSettling(lease: Lease): boolean {
  if (lease.chores !== undefined || lease.transaction.effects.undecided !== 'no') return true;
  if (lease.conversation.status !== Status.Idle) return false;
  const { state } = lease.session;
  if (lease.setUp && state.subscription !== undefined) return true;
  return partsDue(lease) !== 0 || lease.backend.state.settings.key !== state.settings.key;
}

export async function settle(lease: Lease): Promise<void> {
  const { backend, conversation, chores = [] } = lease;
  const { state } = lease.session;
  await backend.cancelling;
  if (lease.transaction.effects.undecided !== 'no') await checkDefinitions(lease);
  for (const chore of chores) if (!lease.ended) await chore();
  if (conversation.status !== Status.Idle || lease.ended) return;

  // After DISCARD ALL, a custom setting that has yet to be put back would be read as one that the client emptied.
  await restoreSettings(lease);
  if (lease.ended) return;
  const parts = partsDue(lease);
  const found = parts === 0 ? {} : await inspectOrPin(lease, parts);
  if (lease.ended) return;
  if (found !== undefined) takeNote(lease, found);
  if (found?.channels !== undefined || state.subscription !== undefined) await moveChannels(lease, found?.channels);
  await restoreSettings(lease);
}

/** The client that may have changed definitions waits for the check, so that no other has to. */
async function checkDefinitions(lease: Lease): Promise<void> {
  const {
    transaction: { effects },
    backend,
  } = lease;
  const defined = effects.undecided === 'defined' || ((await resolveLate(lease)) & (REBINDING | Effect.Unknown)) !== 0;
  // A replica's catalog may be behind.
  const verifies = defined && !lease.ended && lease.replica === undefined;
  if (verifies) await effects.store.catalog.verify(catalogQuery(backend));
  effects.decide(defined, verifies);
}

/** Looks up the statements that ran without. Gives the union of their flags, and never rejects. */
async function resolveLate({ transaction: { effects }, backend, session }: Lease): Promise<number> {
  let flags = 0;
  for (const [shape, context] of effects.takeUnresolved()) {
    const found = await session.service.store.catalog.resolve(shape, context, catalogQuery(backend));
    for (const name of found.settings) effects.customSettings().add(name);
    flags |= found.flags;
  }
  return flags;
}

async function restoreSettings({ backend, conversation, ended, session: { state } }: Lease): Promise<void> {
  if (ended || backend.state.settings.key === state.settings.key) return;
  await askWith(conversation, [...committed(changeSettings(backend.state, state.settings, false)), SYNC]);
}

function partsDue({ conversation, transaction: { effects }, session: { state } }: Lease): number {
  let parts = effects.flags & (LASTING | Effect.Unknown);
  for (const pin of state.pins) parts |= RECHECKED[pin] ?? 0;
  const heardIn = state.subscription?.hub.encoding;
  if (heardIn !== undefined && heardIn !== conversation.reported.values.get('client_encoding')) parts |= Effect.Listens;
  return state.portable ? parts : parts & WITHOUT_POOLING;
}

async function inspectOrPin(lease: Lease, parts: number): Promise<Inspection | undefined> {
  const { state, client } = lease.session;
  const {
    transaction: { effects },
    backend,
  } = lease;
  if (parts & Effect.HiddenState) state.pin('hidden state', true);
  if (effects.flags & Effect.SetsAnySetting || effects.raced) noteUnlisted(lease);
  for (const name of state.settings.values.keys()) effects.customSettings().add(name);
  await resolveLate(lease);
  if (effects.settingNames?.overflowed && parts & (Effect.SetsSettings | Effect.SetsAnySetting))
    throw tooManySettings();
  try {
    const found = await inspect(backend, parts, [...(effects.settingNames?.names ?? [])]);
    state.pin('unread state', false);
    return found;
  } catch (error) {
    if (!lease.conversation.idle || backend.closing) throw error;
    log.warn(`could not read the session's state: ${messageOf(error)}`, { connection: client.identity.label });
    state.pin('unread state', true);
    return undefined;
  }
}

/**
 * The backend may have custom settings that cannot be listed. Where only a race suggests that, they are reset before its
 * next use, even by this client: else every migration would keep the clients that it met from the cache for good.
 */
function noteUnlisted({ backend, transaction, session: { state } }: Lease): void {
  const expected = (transaction.effects.flags & Effect.SetsAnySetting) !== 0 || state.unlistedSettings;
  backend.state.unlistedSettings = true;
  if (expected || !state.portable || state.pins.length > 0) state.loseTrackOfSettings();
  else state.servedBy(undefined);
}

function takeNote(lease: Lease, found: Inspection): void {
  const { state } = lease.session;
  if (found.settings !== undefined) adoptSettings(lease, found.settings);
  if (found.advisoryLocks !== undefined) state.pin('advisory lock', found.advisoryLocks);
  if (found.temporaryObjects !== undefined) state.hasTemporary(found.temporaryObjects, found.temporaryNames);
  if (found.heldCursors !== undefined) state.pin('held cursor', found.heldCursors);
  if (found.statements !== undefined) state.pin('prepared statement', hasForeignStatements(lease, found.statements));
}

function adoptSettings(lease: Lease, { values, privileged, untimed }: SettingsFound): void {
  const { state, service } = lease.session;
  const startup = state.startup.values;
  const usual = { role: 'none', session_authorization: service.defaults?.sessionUser };
  for (const [name, value] of Object.entries(usual)) {
    if (values.get(name) === value && !startup.has(name) && !service.defaults?.stored.values.has(name))
      values.delete(name);
  }
  if (untimed && startup.has('statement_timeout')) values.set('statement_timeout', '0');
  if (values.size > MAX_SETTINGS) throw tooManySettings();
  let bytes = 0;
  for (const [name, value] of values) bytes += name.length + value.length;
  if (bytes > MAX_SETTING_BYTES) throw refusals.limitExceeded('the size of settings in a session', MAX_SETTING_BYTES);
  // A startup setting that is missing was reset from inside a function.
  lease.backend.state.settings = new SettingSet(values);
  state.adoptSettings(new SettingSet(new Map([...startup, ...values])));
  state.pin(
    'privileged setting',
    privileged.some((name): boolean => !startup.has(name)),
  );
}

function tooManySettings(): ClientError {
  return refusals.limitExceeded('the number of settings in a session', MAX_SETTINGS);
}
