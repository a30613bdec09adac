/** PostgreSQL cannot list custom settings, so after code that was not followed, likely names are asked for. */
import { foldCase } from '../../catalog/name-context.ts';
import type { Footprint } from './footprint.ts';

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

/** Such code is most likely to set a name that it was handed. */
export function guessHandedNames(footprint: Footprint, message: Buffer): void {
  for (const name of dottedNames(message)) footprint.guessCustomName(name);
}

export function dottedNames(text: Buffer): string[] {
  const names = text.toString('latin1', 0, HANDED_BYTES).match(DOTTED_NAME) ?? [];
  return names.slice(0, MAX_HANDED).map(foldCase);
}

/** Finds what SQL of any length sets. Gives the `before` for its next piece, since a name may be cut in two. */
export function guessSetNames(footprint: Footprint, sql: Buffer, before: string = ''): string {
  let text = before;
  for (let at = 0; at < sql.length; at += SLICE_BYTES) {
    text += sql.toString('latin1', at, at + SLICE_BYTES);
    // Each name is copied, because a slice would keep the whole text alive.
    for (const [, name = ''] of text.matchAll(NAME_BEING_SET))
      footprint.guessCustomName(foldCase(Buffer.from(name).toString()));
    text = text.slice(-LONGEST_MATCH);
  }
  return text;
}
