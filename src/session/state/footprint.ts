import type { NameContext } from '../../catalog/catalog.ts';
import { Effect, type Effects } from '../../catalog/effects.ts';
import { ANY_WRITE, presentStamp, type Write } from '../../catalog/ledger.ts';
import { Status } from '../../protocol/codes.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Traits } from '../analysis/traits.ts';
import type { Store } from '../service.ts';

/** Effects that outlast the transaction, and that only the server can give an account of. */
export const LASTING: number =
  Effect.SetsSettings |
  Effect.SetsAnySetting |
  Effect.AdvisoryLocks |
  Effect.TemporaryObjects |
  Effect.HeldCursors |
  Effect.Listens |
  Effect.HiddenState;

export const ANY_SETTING: number = Effect.SetsSettings | Effect.SetsAnySetting | Effect.SetsLocally;

/** Effects after which a later statement's names may mean something else. */
export const REBINDING: number = Effect.Defines | Effect.TemporaryObjects | Effect.ChangesNames;

/** The worst case, standing in for a statement that could not be looked up before it ran, but can be afterwards. */
export interface Provisional extends Effects {
  readonly shape: Shape;
  readonly context: NameContext;
}

const DEFINITIONS: Write = { flags: ANY_WRITE.flags | Effect.Defines, writes: [] };

const MAX_DISTINCT_WRITES = 256;
const MAX_GUESSED_NAMES = 1000;
/** Room for the guesses, for a session's own, and for as many again that are only local. */
const MAX_SETTING_NAMES = 3000;
const MAX_UNRESOLVED = 64;

/** What the statements sent since the backend was last idle may have done. It keeps the ledger told of their writes. */
export class Footprint {
  /** A union of `Effect` bits. */
  flags = 0;
  /** Custom settings that may have been changed. No catalog lists them, so they must be asked for by name. */
  customNames: Set<string> | undefined = undefined;
  /** A name had no room, so the client's settings cannot all be read back. */
  overflowed = false;
  /** Statements that ran before they could be looked up. The functions that they call may name more custom settings. */
  unresolved: [Shape, NameContext][] | undefined = undefined;
  /** How names resolve if the provisional statements so far prove harmless. */
  presumed: NameContext | undefined = undefined;
  /** Provisional statements have been committed, and `decide` must be told whether they changed definitions. */
  undecided = false;
  /** A statement that is not provisional may have changed definitions. */
  private defines = false;
  /** A setting that decides where tokens end may have been changed, so a rollback may change it again. */
  changesTokens = false;
  /** The next statement cannot commit unless it says so. */
  private insideBlock = false;
  private readonly writes: Write[] = [];
  /** How many of `writes` the ledger holds as in flight. */
  private marked = 0;
  private usesRelations = false;
  /** The stamp when the first statement that uses a relation was sent. */
  private since = 0;

  constructor(readonly store: Store) {}

  /** Call before a statement is sent. */
  add(effects: Effects | Provisional, onStandby: boolean): void {
    const { writes } = this;
    let provisional = false;
    if (effects.flags & REBINDING) {
      this.presumed =
        'shape' in effects && this.addUnresolved(effects.shape, effects.context) ? effects.context : undefined;
      provisional = this.presumed !== undefined;
      this.defines ||= !provisional && (effects.flags & Effect.Defines) !== 0;
    }
    if (!this.usesRelations) this.since = presentStamp();
    this.flags |= effects.flags;
    this.usesRelations ||= effects.reads.length > 0 || effects.writes.length > 0;
    for (const name of effects.settings) this.addCustomName(name);
    if (effects.flags & (Effect.Writes | Effect.WritesAnything) && !onStandby) {
      const write = provisional ? ANY_WRITE : writes.length < MAX_DISTINCT_WRITES ? effects : worstOf(effects);
      if (!writes.includes(write)) writes.push(write);
    }
  }

  addCustomName(name: string): void {
    if (!name.includes('.')) return;
    this.customNames ??= new Set();
    if (this.customNames.size < MAX_SETTING_NAMES) this.customNames.add(name);
    else this.overflowed ||= !this.customNames.has(name);
  }

  /** Text that merely looks like a setting's name. */
  guessCustomName(name: string): void {
    if ((this.customNames?.size ?? 0) < MAX_GUESSED_NAMES) this.addCustomName(name);
  }

  /** False if there is no room for it. */
  addUnresolved(shape: Shape, context: NameContext): boolean {
    this.unresolved ??= [];
    const known = this.unresolved.some((each): boolean => each[0] === shape && each[1] === context);
    return known || (this.unresolved.length < MAX_UNRESOLVED && this.unresolved.push([shape, context]) > 0);
  }

  /** A BEGIN that cannot fail has been sent. */
  enterBlock(): void {
    this.insideBlock = true;
  }

  /** Call before a statement is run. */
  run(traits: Traits): void {
    const onlyUndoes = this.insideBlock && traits.mayLeaveBlock && !traits.mayCommit && traits.single;
    if (traits.mayLeaveBlock) this.insideBlock = false;
    if (traits.mayRollBack) this.presumed = undefined;
    if (this.insideBlock || onlyUndoes) return;
    while (this.marked < this.writes.length) this.store.ledger.mark(this.writes[this.marked++] as Write);
  }

  /** A commit may have been acknowledged in the middle of a pipeline. Other instances must not wait for its end. */
  announce(): void {
    for (let index = 0; index < this.marked; index++) this.store.ledger.onWrite?.(this.writes[index] as Write);
  }

  /**
   * Call when every reply is in, or the backend is gone. Gives the stamp of the writes that may have been committed,
   * or 0. With `mayDecide` the caller has the backend to look provisional statements up on.
   */
  rest(status: number, mayDecide: boolean = false): number {
    const { ledger, catalog } = this.store;
    // Definitions changed while these statements waited for their locks, so their effects may have been others.
    const overtaken = this.usesRelations && ledger.definedAt > this.since;
    if (overtaken) this.flags |= LASTING & ~Effect.HiddenState;
    if (overtaken && this.marked > 0) {
      ledger.mark(ANY_WRITE);
      this.writes.splice(this.marked++, 0, ANY_WRITE);
    }
    if (this.marked > 0 && this.flags & Effect.Defines) {
      this.undecided = !this.defines;
      if (this.defines) catalog.suspect();
      else if (!mayDecide || status !== Status.Idle) this.decide(true);
    }
    let stamp = 0;
    while (this.marked > 0) stamp = ledger.settle(this.writes[--this.marked] as Write);
    this.insideBlock = status !== Status.Idle;
    if (!this.insideBlock) {
      while (this.writes.length > 0) this.writes.pop();
      this.usesRelations = false;
    }
    return stamp;
  }

  /**
   * Doubting the catalog makes other transactions wait for a look-up. On a full pool theirs then become provisional too,
   * so if each of those counted as DDL it would never end.
   */
  decide(defined: boolean): void {
    const { ledger, catalog } = this.store;
    this.undecided = false;
    if (!defined) return;
    catalog.suspect();
    ledger.mark(DEFINITIONS);
    ledger.settle(DEFINITIONS);
  }

  /** The lasting effects have been accounted for. */
  clear(): void {
    this.flags = 0;
    this.changesTokens = this.overflowed = this.defines = false;
    this.presumed = undefined;
    this.customNames = this.unresolved = undefined;
  }
}

function worstOf({ flags }: Effects): Write {
  return flags & Effect.Defines ? DEFINITIONS : ANY_WRITE;
}
