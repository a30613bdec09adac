/** The lines of `[databases]`, `[users]` and `[peers]`. Of two lines with one name, the later replaces the earlier. */

import { POSTGRES_PORT } from './addresses.ts';
import { CONSOLE_NAMES, type DatabaseEntry, type PeerEntry, type UserEntry } from './config.ts';
import { DATABASE_KEYS, type EntryKeys, type EntryValues, PEER_KEYS, USER_KEYS } from './entry-keys.ts';
import type { Findings } from './findings.ts';
import type { Assignment } from './ini.ts';
import { integer } from './kinds.ts';
import { readPairs, splitPairs } from './pairs.ts';
import { DEFAULT_SETTINGS } from './settings.ts';

const MAX_DATABASE_NAME_BYTES = 63;
const PASSWORD_KEYS = ['password', 'password_file', 'password_command'] as const;

export function readDatabases(lines: readonly Assignment[], findings: Findings): Map<string, DatabaseEntry> {
  const databases = new Map<string, DatabaseEntry>();
  for (const line of lines) {
    const { key: name, place } = line;
    if (CONSOLE_NAMES.includes(name)) {
      findings.problem(
        place,
        `the database name "${name}" is reserved for the console; rename the entry and give it dbname=${name}`,
      );
    } else if (Buffer.byteLength(name) > MAX_DATABASE_NAME_BYTES) {
      findings.problem(place, `the database name is longer than ${MAX_DATABASE_NAME_BYTES} bytes`);
    }
    databases.set(name, databaseEntry(name, readLine(line, DATABASE_KEYS, findings), place, findings));
  }
  return databases;
}

export function databaseEntry(
  name: string,
  values: EntryValues<typeof DATABASE_KEYS>,
  place: string,
  findings: Findings,
): DatabaseEntry {
  const { host: hosts = [], port = POSTGRES_PORT, replicas = [], ...rest } = values;
  const passwords = PASSWORD_KEYS.filter((key) => rest[key] !== undefined);
  if (passwords.length > 1) findings.problem(place, `give only one of ${passwords.join(' and ')}`);
  if (passwords.length > 0 && rest.user === undefined) {
    // PgBouncer accepts a lone `password` and never uses it. Kept, it would be tried for every client's role.
    if (rest.password === undefined) findings.problem(place, `${passwords[0]} needs user=`);
    else findings.notice(place, 'password has no effect without user=');
    delete rest.password;
  }
  return {
    ...rest,
    name,
    hosts,
    port,
    replicas: replicas.map((replica) => ({ ...replica, port: replica.port || port })),
  };
}

export function readUsers(lines: readonly Assignment[], findings: Findings): Map<string, UserEntry> {
  return new Map(lines.map((line) => [line.key, { ...readLine(line, USER_KEYS, findings), name: line.key }]));
}

export function readPeers(lines: readonly Assignment[], findings: Findings): Map<number, PeerEntry> {
  const peers = new Map<number, PeerEntry>();
  for (const line of lines) {
    const id = findings.attempt(`${line.place}: peer id`, () =>
      integer(1, 65535).parse(line.key.replace(/^0+(?=\d)/, '')),
    );
    const { host: hosts = [], port = DEFAULT_SETTINGS.listen_port, ...rest } = readLine(line, PEER_KEYS, findings);
    const [host] = hosts;
    if (host === undefined || hosts.length > 1) findings.problem(line.place, 'a peer needs exactly one host');
    else if (id !== undefined) peers.set(id, { ...rest, id, host, port });
  }
  return peers;
}

function readLine<Keys extends EntryKeys>(line: Assignment, keys: Keys, findings: Findings): EntryValues<Keys> {
  return readPairs(splitPairs(line, keys, findings), keys, findings);
}
