import { foldCase } from '../sql/fold-case.ts';
import { Effect, type Effects, NO_EFFECTS, unknownEffects } from './effects.ts';

/** Runs on the primary, once, every time that it is asked for. */
export const PLAIN_WAY: number = Effect.NeedsPrimary | Effect.Uncacheable;
export const WRITING: number = PLAIN_WAY | Effect.Writes;

export const DEFINING: number = WRITING | Effect.Defines;

export const DEFINES = 'changes definitions';
export const BY_THE_CLOCK = 'depends on the time';

const NAME_SETTINGS: ReadonlySet<string> = new Set(['search_path', 'role', 'session_authorization']);
const DOTTED_NAME =
  /(?<![\w$\u0080-\uffff])[a-z_\u0080-\uffff][\w$\u0080-\uffff]*(?:\.[a-z_\u0080-\uffff][\w$\u0080-\uffff]*)+/gi;
/** Functions that leave state which no query can find. A temporary slot, for one, belongs to its backend. */
export const HIDING_FUNCTION: RegExp =
  /\b(setseed|dblink_connect(_u)?|pg_(backup_start|start_backup|replication_origin_session_(setup|reset)|(create|copy)_(logical|physical)_replication_slot))\b/i;
const HIDING_STATEMENT = /\b(set\s+((session|local)\s+)?"?|set_config\W{1,9})seed\b|\bload\s+['%]/i;
/** Functions and libraries that do their work in another session. */
export const ELSEWHERE: RegExp = /dblink|pg_background/i;
const MAX_MENTIONS = 128;
const LONGEST_MENTION = 200;

/** Effects while they are being gathered. The first reason given for a flag is the one kept. */
export class Findings {
  flags = 0;
  /** Those that `add` has been given for any reason but a function's label. */
  unlabelledFlags = 0;
  /** How many times something could not be followed. */
  doubts = 0;
  private contained = true;
  private readonly settings: Set<string> = new Set();
  private readonly settingParameters: Set<number> = new Set();
  private readonly mentions: Set<string> = new Set();
  /** Some string names a function that leaves hidden state, which counts if strings may be run. */
  private mentionsHiding = false;
  private mentionsElsewhere = false;
  private primaryBecause: string | undefined;
  private uncacheableBecause: string | undefined;
  private unknownBecause: string | undefined;

  add(flags: number, because?: string, byLabel: boolean = false): void {
    if (!byLabel) this.unlabelledFlags |= flags;
    this.flags |= because === BY_THE_CLOCK ? flags | Effect.ReadsClock : flags;
    if (flags & Effect.NeedsPrimary) this.primaryBecause ??= because;
    if (flags & Effect.Uncacheable) this.uncacheableBecause ??= because;
  }

  unknown(because: string): void {
    this.flags |= Effect.Unknown;
    this.unknownBecause ??= because;
    this.doubts++;
  }

  /** Something cannot run inside a transaction block, or goes on outside it. So no doubt is accountable. */
  escapes(): void {
    this.contained = false;
  }

  /** `name` is a setting, the number of the parameter that names one, or undefined if it is computed. */
  sets(name: string | number | undefined, local: boolean): void {
    if (local) this.flags |= Effect.SetsLocally;
    else this.flags |= name === undefined ? Effect.SetsAnySetting : Effect.SetsSettings;
    if (typeof name !== 'string') {
      this.flags |= Effect.ChangesNames;
      if (name !== undefined) this.settingParameters.add(name);
      return;
    }
    const setting = foldCase(name);
    this.settings.add(setting);
    if (setting === 'session_authorization') this.settings.add('role');
    if (setting === 'seed') this.add(PLAIN_WAY | Effect.HiddenState, 'seeds random()');
    if (NAME_SETTINGS.has(setting)) this.flags |= Effect.ChangesNames;
  }

  /** No catalog lists custom settings, so a string that might name one is the only lead. */
  mention(text: string): void {
    this.mentionsHiding ||= HIDING_FUNCTION.test(text) || HIDING_STATEMENT.test(text);
    this.mentionsElsewhere ||= ELSEWHERE.test(text);
    if (!text.includes('.')) return;
    for (const [name] of text.matchAll(DOTTED_NAME)) {
      if (this.mentions.size >= MAX_MENTIONS) return;
      if (name.length <= LONGEST_MENTION) this.mentions.add(foldCase(name));
    }
  }

  absorb(other: Findings): void {
    this.flags |= other.flags;
    this.unlabelledFlags |= other.unlabelledFlags;
    this.mentionsHiding ||= other.mentionsHiding;
    this.mentionsElsewhere ||= other.mentionsElsewhere;
    this.contained &&= other.contained;
    this.doubts += other.doubts;
    for (const name of other.settings) this.settings.add(name);
    for (const number of other.settingParameters) this.settingParameters.add(number);
    for (const name of other.mentions) if (this.mentions.size < 2 * MAX_MENTIONS) this.mentions.add(name);
    this.primaryBecause ??= other.primaryBecause;
    this.uncacheableBecause ??= other.uncacheableBecause;
    this.unknownBecause ??= other.unknownBecause;
  }

  toEffects(reads: readonly number[], writes: readonly number[], planIsFixed: boolean): Effects {
    const unnamed = (this.flags & (Effect.Unknown | Effect.SetsAnySetting)) !== 0;
    const settings = unnamed ? [...new Set([...this.settings, ...this.mentions])] : [...this.settings];
    const contained = this.contained && !(this.mentionsElsewhere && this.flags & Effect.Unknown);
    const base: Effects =
      this.unknownBecause === undefined
        ? {
            ...NO_EFFECTS,
            primaryBecause: this.primaryBecause,
            uncacheableBecause: this.uncacheableBecause,
            planIsFixed,
            contained,
          }
        : unknownEffects(this.unknownBecause, [], contained);
    return {
      ...base,
      flags: base.flags | this.flags | (this.mentionsHiding && this.flags & Effect.Unknown ? Effect.HiddenState : 0),
      reads,
      writes,
      settings: settings.map((name: string): string => Buffer.from(name).toString('latin1')),
      settingParameters: [...this.settingParameters],
    };
  }
}
