import { Effect, type Effects, ONLY_READING } from '../../catalog/effects.ts';
import { ReadTimings } from '../../pool/read-timings.ts';
import type { Shape } from '../../sql/shape.ts';
import { type Traits, traitsOf } from '../../sql/traits.ts';
import { ANY_SETTING, LASTING, REBINDING } from '../transaction/effects.ts';
import { type StateChange, stateChangeOf } from './statement-kind.ts';

/** What must be done for a statement beyond marking the ledger and writing it. An ordinary one has no step. */
export const Step = {
  /** It names prepared statements or resets settings, so the backend must agree first and its outcome is followed. */
  Follow: 1 << 0,
  /** pgweir may have to answer it. */
  Answer: 1 << 1,
  /** It may speak of sessions. */
  Substitute: 1 << 2,
  /** It may be refused for what it is. */
  Vet: 1 << 3,
  /** Its backend may be asked what it wrote. */
  Account: 1 << 4,
  /** It uses sequence values, or opens a block in which it may. */
  Sequences: 1 << 5,
  /** It may change settings, names or other state of the session. */
  Track: 1 << 6,
  /** It may name a portal, as a cursor, or set a savepoint that closes later ones. */
  Cursors: 1 << 7,
} as const;

/** All that follows from a statement's shape and effects. It is worked out once, and never changed. */
export interface StatementInfo {
  /** Undefined if the text could not be read. */
  readonly shape: Shape | undefined;
  readonly traits: Traits;
  readonly effects: Effects;
  /** Set if all that it does is to change settings or let go of state. */
  readonly changes: StateChange | undefined;
  /** A union of `Step` bits. */
  readonly steps: number;
  /** How reads of its kind have behaved, if it is one that could share a backend. */
  readonly timings: ReadTimings | undefined;
}

/** On a standby these would exclude nobody, or would keep the client there after its transaction. */
export const NOT_ON_REPLICA: number =
  Effect.AdvisoryLocks | Effect.TransactionLocks | Effect.HeldCursors | Effect.HiddenState;

/** By effects, not by shape: the same text is another query in another schema, or after DDL. */
const timingsOf: WeakMap<Effects, ReadTimings> = new WeakMap();

export function statementInfo(shape: Shape | undefined, effects: Effects): StatementInfo {
  const traits = traitsOf(shape);
  const { flags } = effects;
  const steps =
    (traits.followed ? Step.Follow : 0) |
    (traits.local ? Step.Answer : 0) |
    (shape?.concernsSessions ? Step.Substitute : 0) |
    (traits.prepares || flags & (ANY_SETTING | NOT_ON_REPLICA) ? Step.Vet : 0) |
    (flags & Effect.Accountable ? Step.Account : 0) |
    (traits.controlsTransaction || flags & (Effect.AdvancesSequence | Effect.ReadsSequence) ? Step.Sequences : 0) |
    (flags & (LASTING | ANY_SETTING | REBINDING) ? Step.Track : 0) |
    (shape !== undefined && /(^|; )(fetch|move|close|declare|savepoint) |\bpg_cursors\b/.test(shape.text)
      ? Step.Cursors
      : 0);
  const shares = traits.selects && traits.single && (flags & ~ONLY_READING) === 0;
  if (shares && !timingsOf.has(effects)) timingsOf.set(effects, new ReadTimings());
  const changes = stateChangeOf(shape, effects);
  return { shape, traits, effects, changes, steps, timings: shares ? timingsOf.get(effects) : undefined };
}
