/** PostgreSQL cannot list custom settings, so after code that was not followed, likely names are asked for. */

import { foldCase } from '../../sql/fold-case.ts';

const NAME = String.raw`[a-z_][\w$]{0,62}(?:\.[a-z_][\w$]{0,62}){1,4}`;
const DOTTED_NAME = new RegExp(NAME, 'gi');
const NAME_BEING_SET = new RegExp(
  String.raw`\bset(?:\s{1,20}(?:session\s{1,20})?|_config\s{0,20}\(\s{0,20}')(${NAME})`,
  'gi',
);
const LONGEST_MATCH = 400;
const SLICE_BYTES: number = 1024 * 1024;
const HANDED_BYTES: number = 16 * 1024;
const MAX_HANDED = 100;
const MAX_GUESSED_NAMES = 1000;
/** Room for the guesses, for a session's own, and for as many again that are only local. */
const MAX_SETTING_NAMES = 3000;

export function dottedNames(text: Buffer): string[] {
  const names = text.toString('latin1', 0, HANDED_BYTES).match(DOTTED_NAME) ?? [];
  return names.slice(0, MAX_HANDED).map(foldCase);
}

/** The custom settings that a transaction may have changed. */
export class SettingNames {
  readonly names: Set<string> = new Set();
  /** A name had no room, so the client's settings cannot all be read back. */
  overflowed = false;
  /** The end of what has been searched of a Query whose rest is still to come, since a name may be cut in two. */
  private tail: string | undefined = undefined;

  add(name: string): void {
    if (!name.includes('.')) return;
    if (this.names.size < MAX_SETTING_NAMES) this.names.add(name);
    else this.overflowed ||= !this.names.has(name);
  }

  /** For code that was not followed: what its `sql` sets, and the names that `message` hands it. */
  guessFrom(sql: Buffer, message: Buffer, whole: boolean): void {
    this.tail = '';
    this.scanMore(sql, whole);
    for (const name of dottedNames(message)) this.guess(name);
  }

  /** Takes each later piece of any long message. */
  scanMore(piece: Buffer, last: boolean): void {
    let { tail: text } = this;
    if (text === undefined) return;
    for (let at = 0; at < piece.length; at += SLICE_BYTES) {
      text += piece.toString('latin1', at, at + SLICE_BYTES);
      // Each name is copied, because a slice would keep the whole text alive.
      for (const [, name = ''] of text.matchAll(NAME_BEING_SET)) this.guess(foldCase(Buffer.from(name).toString()));
      text = text.slice(-LONGEST_MATCH);
    }
    this.tail = last ? undefined : text;
  }

  private guess(name: string): void {
    if (this.names.size < MAX_GUESSED_NAMES) this.add(name);
  }
}
