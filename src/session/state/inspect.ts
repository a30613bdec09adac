/**
 * Asks a backend, between transactions, what state it has. PostgreSQL has by then applied its own rules for errors,
 * rollbacks, savepoints and SET LOCAL, so pgweir has no copy of those rules to get wrong.
 */

import { Effect } from '../../catalog/effects.ts';
import { ask } from '../../pool/ask.ts';
import type { Backend } from '../../pool/backend.ts';
import type { Row } from '../../protocol/server-messages.ts';
import { foldCase } from '../../sql/fold-case.ts';
import { fromHex, hexOf, IDENTITY, textOf } from './setting-sql.ts';

/** Each part is undefined unless it was asked for. Text is in byte strings. */
export interface Inspection {
  readonly settings?: SettingsFound;
  readonly advisoryLocks?: boolean;
  readonly temporaryObjects?: boolean;
  /** As `nameContext` takes them, in UTF-8. Undefined also if there are too many. */
  readonly temporaryNames?: readonly string[];
  readonly heldCursors?: boolean;
  readonly channels?: readonly string[];
  readonly statements?: readonly string[];
}

export interface SettingsFound {
  /** Those set in the session, always with `role` and `session_authorization`. */
  readonly values: Map<string, string>;
  /** Those that the login role may not set for itself, so that some privileged function must have. */
  readonly privileged: readonly string[];
  /** `statement_timeout` is 0, as by default. Asking changes it, so whether it was set to that cannot be told. */
  readonly untimed: boolean;
}

/** For all of a client's settings. One value is cut just past this, so that a huge one is never fetched. */
export const MAX_SETTING_BYTES: number = 1024 * 1024;

const SETTINGS: number = Effect.SetsSettings | Effect.SetsAnySetting;
/** The path is one of the settings to be read, so it cannot be set aside first. */
const IS = 'OPERATOR(pg_catalog.=)';
const PER_TRANSACTION = /^transaction_(isolation|read_only|deferrable)$/;

const MAX_TEMPORARY_NAMES = 500;

const PROBES: readonly (readonly [number, string])[] = [
  [
    Effect.AdvisoryLocks,
    "SELECT 'lock' FROM pg_catalog.pg_locks WHERE locktype = 'advisory' AND pid = pg_catalog.pg_backend_pid() LIMIT 1",
  ],
  [
    Effect.TemporaryObjects,
    `SELECT 'temporary' FROM pg_catalog.pg_depend WHERE refclassid = 'pg_catalog.pg_namespace'::pg_catalog.regclass
     AND refobjid = pg_catalog.pg_my_temp_schema() LIMIT 1`,
  ],
  [
    Effect.TemporaryObjects,
    `WITH own AS (SELECT classid, objid FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = pg_my_temp_schema())
      SELECT 'name', encode(convert_to(name, 'UTF8'), 'hex') FROM own, LATERAL (
        SELECT relname::text FROM pg_class WHERE classid = 'pg_class'::regclass AND oid = objid
        UNION ALL SELECT typname FROM pg_type WHERE classid = 'pg_type'::regclass AND oid = objid
        UNION ALL SELECT (SELECT (SELECT nspname FROM pg_namespace WHERE oid = relnamespace) || '.' || relname
          FROM pg_class WHERE oid = inhparent) FROM pg_inherits WHERE inhrelid = objid
      ) AS found (name) LIMIT ${MAX_TEMPORARY_NAMES + 1}`,
  ],
  [Effect.HeldCursors, "SELECT 'cursor' FROM pg_catalog.pg_cursors WHERE is_holdable LIMIT 1"],
  [Effect.Listens, "SELECT 'channel', pg_catalog.pg_listening_channels()"],
  [Effect.Unknown, "SELECT 'statement', name FROM pg_catalog.pg_prepared_statements"],
];

/** `flags` picks the parts, by the effects that change them; Unknown stands for prepared statements. */
export async function inspect(backend: Backend, flags: number, customNames: readonly string[]): Promise<Inspection> {
  const current = (name: string): string =>
    `SELECT 'before', '${name}', ${hexOf(`pg_catalog.current_setting('${name}')`)}`;
  const statements = [
    'BEGIN ISOLATION LEVEL READ COMMITTED',
    ...(flags & SETTINGS ? ['statement_timeout', ...IDENTITY].map(current) : []),
    'SET LOCAL statement_timeout = 0',
    ...(flags & SETTINGS ? settingsSql(customNames) : []),
    'SET LOCAL search_path = pg_catalog, pg_temp',
    ...PROBES.flatMap(([flag, sql]): string[] => (flags & flag ? [sql] : [])),
  ];
  const [found, ended] = await Promise.allSettled([
    ask(backend, statements.join(';'), 'latin1'),
    ask(backend, 'COMMIT'),
  ]);
  if (found.status === 'rejected') throw found.reason;
  if (ended.status === 'rejected') throw ended.reason;

  const rows = (kind: string): Row[] => found.value.filter((row): boolean => row[0] === kind);
  const any = (flag: number, kind: string): boolean | undefined => (flags & flag ? rows(kind).length > 0 : undefined);
  const names = (flag: number, kind: string): string[] | undefined =>
    flags & flag ? rows(kind).map((row): string => row[1] ?? '') : undefined;
  return {
    settings: flags & SETTINGS ? readSettings(rows, customNames) : undefined,
    advisoryLocks: any(Effect.AdvisoryLocks, 'lock'),
    temporaryObjects: any(Effect.TemporaryObjects, 'temporary'),
    temporaryNames:
      rows('name').length > MAX_TEMPORARY_NAMES
        ? undefined
        : names(Effect.TemporaryObjects, 'name')?.map((hex): string => Buffer.from(hex, 'hex').toString()),
    heldCursors: any(Effect.HeldCursors, 'cursor'),
    channels: names(Effect.Listens, 'channel'),
    statements: names(Effect.Unknown, 'statement'),
  };
}

function settingsSql(customNames: readonly string[]): string[] {
  const cut = (value: string): string => hexOf(`pg_catalog.left(${value}, ${MAX_SETTING_BYTES + 1})`);
  const names = `ARRAY[${customNames.map(textOf).join(',')}]::pg_catalog.text[]`;
  return [
    // Some settings are hidden from lesser roles.
    'SET LOCAL SESSION AUTHORIZATION DEFAULT',
    'SET LOCAL ROLE NONE',
    `SELECT 'listed', name, ${cut('setting')}, source, reset_val,
       context ${IS} 'superuser' AND pg_catalog.current_setting('is_superuser') ${IS} 'off'
       FROM pg_catalog.pg_settings WHERE source ${IS} 'session' OR pg_catalog.lower(name) ${IS} ANY (${names})`,
    `SELECT 'custom', place, ${cut('pg_catalog.current_setting(name, true)')}
     FROM pg_catalog.unnest(${names}) WITH ORDINALITY AS custom (name, place)`,
  ];
}

function readSettings(rows: (kind: string) => Row[], customNames: readonly string[]): SettingsFound {
  const values = new Map<string, string>();
  const privileged: string[] = [];
  let defaultTimeout = '0';
  for (const [, place, value] of rows('custom')) {
    if (value !== null) values.set(customNames[Number(place) - 1] ?? '', fromHex(value));
  }
  for (const [, listedName, value, source, resetValue, needsPrivilege] of rows('listed')) {
    const name = foldCase(listedName ?? '');
    values.delete(name);
    if (source !== 'session' || PER_TRANSACTION.test(name)) continue;
    values.set(name, fromHex(value));
    if (needsPrivilege === 't') privileged.push(name);
    if (name === 'statement_timeout') defaultTimeout = resetValue ?? '0';
  }
  for (const [, name, value] of rows('before')) values.set(name ?? '', fromHex(value));
  const untimed = values.get('statement_timeout') === '0' && defaultTimeout === '0';
  if (untimed) values.delete('statement_timeout');
  return { values, privileged, untimed };
}
