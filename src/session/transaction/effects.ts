import { isDefinitionAccount } from '../../catalog/definition-accounts.ts';
import { Effect, type Effects } from '../../catalog/effects.ts';
import { ANY_WRITE, presentStamp, type Write } from '../../catalog/ledger.ts';
import type { NameContext } from '../../catalog/name-context.ts';
import type { RowWrite } from '../../catalog/rows/changes.ts';
import { Outcome } from '../../catalog/rows/outcome.ts';
import { Status } from '../../protocol/codes.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Traits } from '../../sql/traits.ts';
import type { Store } from '../service.ts';
import { SettingNames } from './setting-names.ts';
import type { CatalogCounts, WriteReport } from './write-report.ts';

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

const UNNAMED_DEFINITIONS: Write = { flags: ANY_WRITE.flags | Effect.Defines | Effect.DefinesUnnamed, writes: [] };
const ONLY_DEFINITIONS: Write = { flags: Effect.Writes | Effect.Defines | Effect.DefinesUnnamed, writes: [] };
const NO_ROWS: readonly RowWrite[] = [];
const NO_NAMES: readonly string[] = [];
const NO_COUNTS: CatalogCounts = [0, 0];
const MAX_DISTINCT_WRITES = 1024;
const MAX_USED = 64;
const MAX_UNRESOLVED = 64;

/** What the statements sent since the backend was last idle may have done. It keeps the ledger told of their writes. */
export class TransactionEffects {
  /** A union of `Effect` bits. */
  flags = 0;
  /** Undefined while no custom setting can have been changed. */
  settingNames: SettingNames | undefined = undefined;
  /** Statements that ran before they could be looked up. The functions that they call may name more custom settings. */
  unresolved: [Shape, NameContext][] | undefined = undefined;
  /** How names resolve if the provisional statements so far prove harmless. */
  presumed: NameContext | undefined = undefined;
  /**
   * Definitions that no statement named may have been committed, and `decide` must be told what came of a check.
   * `provisional`: only if a look-up says so of the statements in `unresolved`.
   */
  undecided: 'no' | 'provisional' | 'defined' = 'no';
  /** Code has run that the backend must be asked about. Until then nothing that commits may be sent. */
  unaccounted = false;
  /** It has asked for a lock, or met another transaction's row in an upsert. */
  contended = false;
  /** Definitions changed while it ran, so a statement may have done what its effects do not say. */
  raced = false;
  /** What the backend's counts were before that code ran. */
  baseline: CatalogCounts = NO_COUNTS;
  /** The temporary objects that have been made, as far as statements name them. */
  temporaryNames: readonly string[] = NO_NAMES;
  /** The next statement cannot commit unless it says so. */
  insideBlock = false;
  /** Undefined until a write claims its rows. */
  outcome: Outcome | undefined = undefined;
  /** What `undecided` becomes at a commit. */
  private defines: TransactionEffects['undecided'] = 'no';
  /** The accounts of the names that its DDL has changed, which the shared catalog knows as they were. */
  private redefined: Set<number> | undefined = undefined;
  /** What unaccounted statements are known to write. A deferred trigger has no lock yet, and a name never has one. */
  private promised: Set<number> | undefined = undefined;
  private readonly writes: Write[] = [];
  /** How many of `writes` may have been committed. The ledger holds them as in flight. */
  private marked = 0;
  /** Why the first write to every table counts as one. */
  private doubt: { readonly reason: string; readonly shape: Shape | undefined } | undefined = undefined;
  /** The statements that use a relation. */
  private readonly used: Effects[] = [];
  /** The stamp when the first of them was sent. */
  private since = 0;

  constructor(readonly store: Store) {}

  get hasRedefined(): boolean {
    return this.redefined !== undefined;
  }

  get writeCount(): number {
    return this.writes.length;
  }

  get madeTemporary(): boolean {
    return this.temporaryNames.length > 0;
  }

  /**
   * Whether the database may have shown the client another's commit: by a lock, an upsert, or a write that read tables
   * and returned a row or matched none. Code that was rolled back before it was accounted for may have taken a lock.
   */
  isOrderedAfterOthers(telling: boolean, status: number): boolean {
    if (this.contended || (this.unaccounted && status === Status.Idle)) return true;
    if (!telling || (this.flags & Effect.Writes) === 0) return false;
    if (this.flags & (Effect.Unknown | Effect.Upserts) || this.used.length > MAX_USED) return true;
    return this.used.some(({ flags, reads }): boolean => (flags & Effect.Writes) !== 0 && reads.length > 0);
  }

  /** Call before `rest`. Empty unless there is a cache. */
  rowsCommitted(): readonly RowWrite[] {
    if (this.marked === 0 || !this.store.cacheEnabled) return NO_ROWS;
    const committed: RowWrite[] = [];
    for (let index = 0; index < this.marked; index++) committed.push(...(this.writes[index]?.rows ?? NO_ROWS));
    return committed;
  }

  /** Call before a statement is sent. `accounted` if its backend will be asked what it did. `write` is for the ledger. */
  add(
    effects: Effects | Provisional,
    shape: Shape | undefined,
    onStandby: boolean,
    accounted: boolean,
    write: Write = effects,
  ): void {
    const { flags } = effects;
    const { used } = this;
    if (used.length === 0) this.since = presentStamp();
    if (effects.depends.length > 0 && used.length <= MAX_USED && !used.includes(effects)) used.push(effects);
    this.flags |= flags;
    for (const name of effects.settings) this.customSettings().add(name);
    if (flags & REBINDING) this.noteDefinitions(effects, accounted || onStandby);
    this.contended ||=
      (flags & (Effect.Locks | Effect.TransactionLocks | (accounted ? 0 : Effect.AdvisoryLocks))) !== 0 ||
      ((flags & Effect.Upserts) !== 0 && !tellsOfConflict(effects));
    this.unaccounted ||= accounted;
    if (accounted) this.promised = new Set([...(this.promised ?? []), ...effects.writes]);
    if ((flags & (Effect.Writes | Effect.WritesAnything)) === 0 || onStandby || accounted) return;
    if (flags & Effect.WritesAnything) this.doubt ??= { reason: flushReason(effects), shape };
    this.addWrite(flags & Effect.Defines && this.presumed !== undefined ? ANY_WRITE : write);
  }

  /** `errors` is how many the backend has sent. */
  watchOutcome(errors: number): void {
    this.outcome ??= new Outcome(errors);
  }

  /** Call before `rest`, if the backend is idle and the client has had every reply. */
  endOutcome(errors: number): void {
    this.outcome?.end(this.store.ledger, this.writes, this.flags, errors);
  }

  /** Whether `effects` rest on a definition that this transaction has changed. */
  redefines({ depends }: Effects): boolean {
    const { redefined } = this;
    return redefined !== undefined && depends.some((account): boolean => redefined.has(account));
  }

  /** Takes the backend's word for what was unaccounted. Without `withTables` it was not asked for those. */
  account({ tables, locked, incomplete, defines, counts }: WriteReport, withTables: boolean): void {
    const writes = [...new Set([...tables, ...(this.promised ?? [])])];
    this.contended ||= locked;
    this.baseline = counts;
    if (incomplete) this.assumeWorst('a deferred trigger or held cursor may follow code that could not be followed');
    this.unaccounted = false;
    if (!withTables) this.addWrite(ANY_WRITE);
    if (writes.length > 0) this.addWrite({ flags: Effect.Writes, writes });
    if (!defines) return;
    this.defines = 'defined';
    this.addWrite(ONLY_DEFINITIONS);
  }

  assumeWorst(reason: string): void {
    this.contended = true;
    this.unaccounted = false;
    this.defines = 'defined';
    this.doubt ??= { reason, shape: undefined };
    this.addWrite(UNNAMED_DEFINITIONS);
  }

  /** What was unaccounted can no longer be committed. */
  undo(): void {
    this.contended ||= this.unaccounted;
    this.unaccounted = false;
  }

  customSettings(): SettingNames {
    this.settingNames ??= new SettingNames();
    return this.settingNames;
  }

  setBaseline(counts: CatalogCounts): void {
    this.baseline = counts;
  }

  takeUnresolved(): readonly (readonly [Shape, NameContext])[] {
    return this.unresolved?.splice(0) ?? [];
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
    if (!this.insideBlock && !onlyUndoes) this.commit();
  }

  /** Call before sending what may commit. */
  commit(): void {
    while (this.marked < this.writes.length) {
      const write = this.writes[this.marked++] as Write;
      if (writesRows(write)) this.store.ledger.mark(write);
    }
  }

  /** A commit may have been acknowledged in the middle of a pipeline. Other instances must not wait for its end. */
  announce(): void {
    for (let index = 0; index < this.marked; index++) this.store.ledger.onWrite?.(this.writes[index] as Write);
  }

  /**
   * Call when every reply is in, or the backend is gone. Gives the stamp of the writes that may have been committed,
   * or 0. With `mayDecide` the caller has the backend to check the catalog on.
   */
  rest(status: number, mayDecide: boolean = false): number {
    const { ledger, cacheFigures } = this.store;
    if (this.used.length > 0 && ledger.revision > this.since && this.overtaken()) {
      this.flags |= LASTING & ~(Effect.HiddenState | Effect.SetsAnySetting);
      this.raced = true;
      if (this.marked > 0) {
        this.doubt ??= { reason: 'definitions changed while a write waited', shape: undefined };
        ledger.mark(ANY_WRITE);
        this.writes.splice(this.marked++, 0, ANY_WRITE);
      }
    }
    if (this.marked > 0) {
      if (this.doubt !== undefined && this.store.cacheEnabled)
        cacheFigures.flushes.note(this.doubt.reason, this.doubt.shape);
      this.undecided = this.defines;
      if (this.undecided !== 'no' && (!mayDecide || status !== Status.Idle)) this.decide(true, false);
    }
    let stamp = 0;
    while (this.marked > 0) {
      const write = this.writes[--this.marked] as Write;
      if (!writesRows(write)) ledger.mark(write);
      stamp = ledger.settle(write);
    }
    this.insideBlock = status !== Status.Idle;
    // A portal or cursor may go on with the code that has been accounted for so far.
    if (this.insideBlock) this.unaccounted ||= this.promised !== undefined;
    else {
      while (this.writes.length > 0) this.writes.pop();
      while (this.used.length > 0) this.used.pop();
      this.unaccounted = false;
      this.doubt = this.outcome = undefined;
    }
    return stamp;
  }

  /**
   * Doubting the catalog makes other transactions wait for a look-up. On a full pool theirs then become provisional too,
   * so if each of those counted as DDL it would never end.
   */
  decide(defined: boolean, verified: boolean): void {
    const { ledger, catalog } = this.store;
    const untold = this.undecided === 'provisional';
    this.undecided = 'no';
    if (defined && !verified) catalog.suspect();
    if (!defined || !untold) return;
    ledger.mark(ONLY_DEFINITIONS);
    ledger.settle(ONLY_DEFINITIONS);
  }

  /** The lasting effects have been accounted for. */
  clear(): void {
    this.flags = 0;
    this.contended = this.raced = false;
    this.defines = 'no';
    this.baseline = NO_COUNTS;
    this.temporaryNames = NO_NAMES;
    this.presumed = undefined;
    this.settingNames = this.unresolved = this.redefined = this.promised = undefined;
  }

  private noteDefinitions(effects: Effects | Provisional, harmless: boolean): void {
    const { flags, writes, temporaryNames } = effects;
    this.presumed =
      'shape' in effects && this.addUnresolved(effects.shape, effects.context) ? effects.context : undefined;
    if (temporaryNames.length > 0) this.temporaryNames = [...new Set([...this.temporaryNames, ...temporaryNames])];
    if (flags & Effect.DefinesUnnamed) {
      if (!harmless && this.defines !== 'defined') this.defines = this.presumed ? 'provisional' : 'defined';
    } else if (flags & Effect.Defines) {
      this.redefined ??= new Set();
      for (const account of writes) this.redefined.add(account);
    }
  }

  private addWrite(write: Write): void {
    const { writes } = this;
    if (writes.includes(write)) return;
    if (writes.length < MAX_DISTINCT_WRITES) {
      writes.push(write);
      return;
    }
    const worst = write.flags & Effect.Defines ? UNNAMED_DEFINITIONS : ANY_WRITE;
    this.doubt ??= { reason: 'a transaction had too many kinds of write', shape: undefined };
    if (worst === UNNAMED_DEFINITIONS) this.defines = 'defined';
    if (!writes.includes(worst)) writes.push(worst);
  }

  /** Definitions changed while these statements waited for their locks, so their effects may have been others. */
  private overtaken(): boolean {
    return (
      this.used.length > MAX_USED || this.used.some((effects): boolean => isOvertaken(this.store, effects, this.since))
    );
  }
}

export function isOvertaken({ ledger }: Store, { depends }: Effects, since: number): boolean {
  return ledger.revision > since && (ledger.doubtedAt > since || ledger.lastDefined(depends) > since);
}

/** Its command tag says whether it met another's row. No trigger or function of it writes, so none runs an upsert too. */
function tellsOfConflict({ rowPlan: plan, writes }: Effects): boolean {
  return plan?.kind === 'write' && plan.skipsConflict && writes.length === plan.tables.length;
}

/** DDL that runs for long, as an index build does, changes no answer until it commits. So it is not held as in flight. */
function writesRows({ flags, writes }: Write): boolean {
  return (flags & (Effect.Defines | Effect.WritesAnything)) !== Effect.Defines || !writes.every(isDefinitionAccount);
}

/** It becomes a metric's label, so it has no name in it. */
function flushReason({ primaryBecause = 'its effects are not known' }: Effects): string {
  if (primaryBecause.endsWith('was not found')) return 'a name was not found';
  return primaryBecause.replace(/\S+\(\),?/, 'a function').replace(/ \S+\.\S+/, '');
}
