import { eachLine, type Field, plainName, RuleError, singleWord } from './rule-file.ts';

export interface IdentEntry {
  /** A name on a certificate, or an account of the operating system. */
  readonly identity: string;
  /** Undefined lets the identity log in as anyone. */
  readonly user: string | undefined;
}

export type IdentMaps = ReadonlyMap<string, readonly IdentEntry[]>;

export function parseIdent(path: string, text: string): { maps: IdentMaps; problems: string[] } {
  const maps = new Map<string, IdentEntry[]>();
  const problems = eachLine(path, text, (fields: Field[]) => {
    const name = singleWord(fields[0], 'map name').text;
    const identity = plainName(singleWord(fields[1], 'system name'));
    const user = singleWord(fields[2], 'database user');
    if (fields.length > 3) throw new RuleError('expected only a map name, a system name and a database user');
    const entries = maps.get(name) ?? [];
    entries.push({ identity, user: user.text === 'all' && !user.quoted ? undefined : plainName(user) });
    maps.set(name, entries);
  });
  return { maps, problems };
}

/** Without a map, one of the identities must be the user's own name. */
export function mayLogInAs(
  user: string,
  identities: readonly string[],
  map: readonly IdentEntry[] | undefined,
): boolean {
  if (map === undefined) return identities.includes(user);
  return map.some((entry) => identities.includes(entry.identity) && (entry.user ?? user) === user);
}
