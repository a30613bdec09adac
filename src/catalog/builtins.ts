/** What is known about PostgreSQL's own functions and types. */

import { foldCase } from '../sql/fold-case.ts';
import { Effect } from './effects.ts';
import { BY_THE_CLOCK, type Findings, HIDING_FUNCTION, PLAIN_WAY } from './findings.ts';
import { truthOf } from './parse-nodes.ts';
import type { Argument } from './usage.ts';

/** Everything that initdb makes has a lower OID. */
export const FIRST_USER_OID = 16384;

/** date, time, timetz, timestamp and timestamptz, with their arrays, ranges and multiranges. */
export const TIME_TYPES: ReadonlySet<number> = new Set([
  1082, 1083, 1114, 1184, 1266, 1182, 1183, 1115, 1185, 1270, 3908, 3909, 3910, 3911, 3912, 3913, 4533, 4534, 4535,
  6152, 6153, 6155,
]);

/** regclass and the other types that look an object up by name, but for those of text search. */
export const NAME_TYPES: ReadonlySet<number> = new Set([24, 2202, 2203, 2204, 2205, 2206, 4089, 4096, 4191]);
const NAME_ARRAYS: ReadonlySet<number> = new Set([1008, 2207, 2208, 2209, 2210, 2211, 4090, 4097, 4192]);

/** A value of such a type is printed as the present name of an object, which may be any. */
export function showsNames(type: number): boolean {
  return NAME_TYPES.has(type) || NAME_ARRAYS.has(type);
}

export const JSON_TYPES: ReadonlySet<number> = new Set([114, 3802]);

export function anyOf(...names: string[]): RegExp {
  return new RegExp(`^(?:${names.join(' ').replaceAll(' ', '|')})$`);
}

/** STABLE only because of settings, the role or type output. One that is not listed is never cached. */
const KEYED: RegExp = anyOf(
  'current_setting current_user session_user getpgusername current_database current_schemas?',
  'version getdatabaseencoding pg_client_encoding pg_typeof pg_collation_for',
  'concat concat_ws format quote_literal quote_nullable array_to_string anytextcat textanycat length',
  'convert convert_from convert_to to_char to_number money numeric xml xml_is_well_formed',
  'date time timetz timestamp timestamptz to_date to_timestamp make_timestamptz',
  'date_part date_trunc date_add date_subtract extract overlaps generate_series in_range',
  '(date|timestamp|timestamptz|interval)_(eq|ne|lt|le|gt|ge|cmp|pl|mi)_\\w+',
  'to_jsonb? row_to_json array_to_json jsonb?_build_(array|object) jsonb?_(object_)?agg\\w* jsonb_path_\\w+_tz',
  '(jsonb?_)?to_tsvector (plain|phrase|websearch_)?to_tsquery ts_headline ts_match_t[qt] get_current_ts_config',
  'enum_(first|last|range)',
);

const CLOCK: RegExp = anyOf('now age (transaction|statement)_timestamp');
const OF_THE_CONNECTION: RegExp = anyOf('pg_backend_pid inet_(client|server)_(addr|port) pg_trigger_depth');

/** Any other STABLE function may ask the catalog about any object, so a replica must have every change. */
export const INQUIRING: number = Effect.Uncacheable | Effect.ReadsAnything;

/** STABLE, but a standby refuses them or has answers of its own. */
const OF_THE_PRIMARY: RegExp = anyOf(
  'pg_stat_\\w+ txid_\\w+ pg_current_\\w+ pg_get_replication_slots mxid_age',
  'pg_listening_channels pg_cursor pg_prepared_statement',
);

/** These run a query that is given as text or found by name. */
const ESCAPES: RegExp = anyOf(
  '(query|cursor|table|schema|database)_to_xml\\w* ts_stat ts_rewrite',
  'pg_import_system_collations binary_upgrade_\\w+',
);

const STATEFUL: readonly (readonly [RegExp, number])[] = [
  [anyOf('nextval setval'), Effect.AdvancesSequence],
  [anyOf('currval lastval'), Effect.ReadsSequence],
  [anyOf('pg_(try_)?advisory_lock(_shared)? pg_advisory_unlock\\w*'), Effect.AdvisoryLocks],
  [anyOf('pg_(try_)?advisory_xact_lock(_shared)?'), Effect.TransactionLocks],
  [HIDING_FUNCTION, Effect.HiddenState],
  [anyOf('lo_(creat|create|from_bytea|import|put|truncate|truncate64|unlink) lowrite'), Effect.Writes],
];

/** Settings that the cache's key does not hold: they belong to the transaction or the node, or change no other answer. */
const UNKEYED_SETTING: RegExp = anyOf(
  'transaction_(isolation|read_only|deferrable) in_hot_standby \\w+_timeout synchronous_commit',
);
/** Settings that would tell a client of the primary that it is on a standby. */
const STANDBY_SETTING: RegExp = anyOf('transaction_read_only in_hot_standby');

export function noteBuiltin(name: string, volatility: string, args: readonly Argument[], findings: Findings): void {
  // Version 14 labels one overload of timezone() VOLATILE, which would keep every AT TIME ZONE on the primary.
  if (volatility === 'i' || name === 'timezone') return;
  const because = `calls ${name}()`;
  if (ESCAPES.test(name)) findings.unknown(because);
  if (volatility === 'v' || OF_THE_PRIMARY.test(name)) findings.add(PLAIN_WAY, because);
  else if (CLOCK.test(name)) findings.add(Effect.Uncacheable, BY_THE_CLOCK);
  else if (OF_THE_CONNECTION.test(name)) findings.add(Effect.Uncacheable, because);
  else if (!KEYED.test(name)) findings.add(INQUIRING, because);
  for (const [names, flags] of STATEFUL) if (names.test(name)) findings.add(flags);

  const [first, , third] = args;
  const setting = typeof first === 'boolean' ? undefined : first;
  if (name === 'current_setting') findings.add(effectsOfReading(setting), because);
  if (name === 'set_config') {
    const local = typeof third === 'number' ? undefined : truthOf(third?.toString());
    if (local !== false) findings.sets(setting, true);
    if (local !== true) findings.sets(setting, false);
  }
}

/** A name that is not a literal may be any. */
function effectsOfReading(setting: Argument): number {
  if (typeof setting !== 'string') return PLAIN_WAY | Effect.ReadsSettings;
  const name = foldCase(setting);
  if (STANDBY_SETTING.test(name)) return PLAIN_WAY;
  if (UNKEYED_SETTING.test(name)) return Effect.Uncacheable;
  return name.includes('.') || name === 'application_name' ? Effect.ReadsSettings : 0;
}
