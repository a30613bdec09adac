/** What running a text can do. Every field errs on the side of "it might". */

import type { Obstacle } from '../telemetry/obstacles.ts';
import type { RowPlan } from './rows/plan.ts';

export const Effect = {
  /** Writes rows or definitions. */
  Writes: 1 << 0,
  /** May write relations that `writes` does not list. */
  WritesAnything: 1 << 1,
  /** May read relations that `reads` does not list. */
  ReadsAnything: 1 << 2,
  /** Changes definitions or privileges, so what the catalog knew must be dropped at commit. */
  Defines: 1 << 3,
  /** Must not run on a standby, nor run twice. `primaryBecause` says why. */
  NeedsPrimary: 1 << 4,
  /** The answer depends on more than the text, its parameters, `reads`, the role and the settings. */
  Uncacheable: 1 << 5,
  /** Changes the settings in `settings` or `settingParameters` beyond the transaction. */
  SetsSettings: 1 << 6,
  /** May change settings that are not named, beyond the transaction (RESET ALL, a computed name). */
  SetsAnySetting: 1 << 7,
  /** Changes some setting until the transaction ends: SET LOCAL, `set_config(…, true)`. */
  SetsLocally: 1 << 8,
  /** May change how later names resolve: search_path, the role or the session user, even locally. */
  ChangesNames: 1 << 9,
  /** Takes or frees session advisory locks. */
  AdvisoryLocks: 1 << 10,
  /** May create or drop temporary objects. */
  TemporaryObjects: 1 << 11,
  /** Declares a cursor WITH HOLD, or closes a cursor. */
  HeldCursors: 1 << 12,
  /** LISTEN or UNLISTEN. */
  Listens: 1 << 13,
  /** nextval or setval, also through a default or an identity column. */
  AdvancesSequence: 1 << 14,
  /** currval or lastval. */
  ReadsSequence: 1 << 15,
  /** Leaves state that no query can find or undo: setseed, LOAD, a named dblink connection. */
  HiddenState: 1 << 16,
  /** Could not be followed. Comes with DefinesUnnamed, and with every flag above but HiddenState. */
  Unknown: 1 << 17,
  /** Asks for a custom setting or `application_name`, which otherwise change no answer. */
  ReadsSettings: 1 << 18,
  /** Takes advisory locks until the transaction ends. */
  TransactionLocks: 1 << 19,
  /** Depends on when the transaction began. */
  ReadsClock: 1 << 20,
  /** Asks for row locks or a table lock. */
  Locks: 1 << 21,
  /** With Defines: `writes` does not name all the definitions that may change. */
  DefinesUnnamed: 1 << 22,
  /**
   * With Unknown: all that it does to this database is done by the time that it returns, in the caller's transaction.
   * So its backend can say what it wrote, before the commit.
   */
  Accountable: 1 << 23,
  /** ON CONFLICT or MERGE: its outcome can tell the client of a row that another has just committed. */
  Upserts: 1 << 24,
} as const;

export interface Effects {
  /** A union of `Effect` bits. */
  readonly flags: number;
  /** Relation OIDs. Views are expanded; a parent brings its partitions and children. DDL writes the accounts of names. */
  readonly reads: readonly number[];
  readonly writes: readonly number[];
  /** The ledger accounts of the definitions that these effects were worked out from. */
  readonly depends: readonly number[];
  /** A digest of those definitions, equal on instances that found the same. Empty if the catalog was not read. */
  readonly version: string;
  /** A privilege that was given and taken back, leaving no trace in the catalog, could have changed the answer. */
  readonly sensitive: boolean;
  /**
   * Lower-case names of settings that may be changed, as byte strings of UTF-8. With Unknown or SetsAnySetting, also
   * the custom names that the text or a body mentions.
   */
  readonly settings: readonly string[];
  /** Numbers (1 for `$1`) of bound parameters that hold the name of a setting that may be changed. */
  readonly settingParameters: readonly number[];
  /** A few words for people, with no literal in them. Set exactly when the flag of that meaning is. */
  readonly primaryBecause: string | undefined;
  readonly uncacheableBecause: string | undefined;
  /** True only if no literal or parameter value can change the plan's cost, as with equality on a whole unique key. */
  readonly planIsFixed: boolean;
  /** What it may add to the list that `nameContext` takes. With Unknown there may be more. */
  readonly temporaryNames: readonly string[];
  /** It may run inside a transaction block, and no code in doubt runs outside it. With Unknown, this is Accountable. */
  readonly contained: boolean;
  /** Which rows of its tables it concerns. Undefined where nothing would use that. */
  readonly rowPlan: RowPlan | undefined;
  /** Set if it would only read, with these flags, were some functions not labelled VOLATILE. It decides nothing. */
  readonly ifRelabelled?: { readonly flags: number; readonly obstacle: Obstacle };
}

/** A statement with no other effects than these changes nothing, and may run on any node. */
export const ONLY_READING: number =
  Effect.Uncacheable | Effect.ReadsAnything | Effect.ReadsSettings | Effect.ReadsClock;

export const NO_EFFECTS: Effects = {
  flags: 0,
  reads: [],
  writes: [],
  depends: [],
  version: '',
  sensitive: false,
  settings: [],
  settingParameters: [],
  primaryBecause: undefined,
  uncacheableBecause: undefined,
  planIsFixed: true,
  temporaryNames: [],
  contained: true,
  rowPlan: undefined,
};

const WORST_CASE: number = ((Effect.Unknown * 2 - 1) & ~Effect.HiddenState) | Effect.DefinesUnnamed;

export function unknownEffects(
  because: string,
  settings: readonly string[] = [],
  accountable: boolean = false,
): Effects {
  return {
    ...NO_EFFECTS,
    flags: WORST_CASE | (accountable ? Effect.Accountable : 0),
    contained: accountable,
    settings,
    primaryBecause: because,
    uncacheableBecause: because,
    planIsFixed: false,
  };
}

/** The effects of running both. */
export function combine(a: Effects, b: Effects): Effects {
  if (a === b || b === NO_EFFECTS) return a;
  if (a === NO_EFFECTS) return b;
  const contained = a.contained && b.contained;
  return {
    flags: (a.flags | b.flags) & ~(contained ? 0 : Effect.Accountable),
    contained,
    rowPlan: undefined,
    temporaryNames: union(a.temporaryNames, b.temporaryNames),
    reads: union(a.reads, b.reads),
    writes: union(a.writes, b.writes),
    depends: union(a.depends, b.depends),
    version: a.version + b.version,
    sensitive: a.sensitive || b.sensitive,
    settings: union(a.settings, b.settings),
    settingParameters: union(a.settingParameters, b.settingParameters),
    primaryBecause: a.primaryBecause ?? b.primaryBecause,
    uncacheableBecause: a.uncacheableBecause ?? b.uncacheableBecause,
    planIsFixed: a.planIsFixed && b.planIsFixed,
  };
}

function union<T>(a: readonly T[], b: readonly T[]): readonly T[] {
  if (b.length === 0) return a;
  return a.length === 0 ? b : [...new Set([...a, ...b])];
}
