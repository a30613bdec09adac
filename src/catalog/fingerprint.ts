/** One value that changes whenever a definition or a privilege does, and not for temporary objects or maintenance. */

import { quoteLiteral } from '../sql/quote.ts';
import type { CatalogQuery } from './fact-reader.ts';

export interface Fingerprint {
  readonly value: string;
  /** While the server's snapshot stays the same nothing has committed, and the catalogs need not be read. */
  readonly snapshot: string;
  /** What reading the catalogs took on the server. */
  readonly costMs: number;
}

const lastingSchema = (column: string): string => `${column} NOT IN (SELECT oid FROM passing_schema)`;
const lastingRelation = (column: string): string => `NOT EXISTS (SELECT FROM passing WHERE passing.oid = ${column})`;

// TRUNCATE, REFRESH and VACUUM FULL give a pg_class row a new xmin, so its contents are hashed instead. With row
// security xmin counts too, so that switching it off and on again between two checks is seen.
const CLASS = `ROW(oid, relname, relnamespace, relowner, relkind, relpersistence, relacl, reloptions, relispopulated,
  relforcerowsecurity, CASE WHEN relrowsecurity THEN xmin END)`;

/** Each catalog, the rows of it that count, and what is hashed: by default the transaction that wrote the row. */
const PARTS: readonly (readonly [catalog: string, where?: string, hashed?: string])[] = [
  ['pg_class', `relkind <> 'i' AND ${lastingSchema('relnamespace')}`, CLASS],
  ['pg_namespace', lastingSchema('oid')],
  ['pg_attribute', `attnum > 0 AND ${lastingRelation('attrelid')}`],
  ['pg_attrdef', lastingRelation('adrelid')],
  ['pg_index', lastingRelation('indrelid')],
  ['pg_inherits', lastingRelation('inhrelid')],
  ['pg_policy', lastingRelation('polrelid')],
  ['pg_rewrite', lastingRelation('ev_class')],
  ['pg_trigger', lastingRelation('tgrelid')],
  ['pg_constraint', lastingSchema('connamespace')],
  ['pg_operator', lastingSchema('oprnamespace')],
  ['pg_proc', lastingSchema('pronamespace')],
  ['pg_type', lastingSchema('typnamespace')],
  ['pg_enum', `(SELECT ${lastingSchema('typnamespace')} FROM pg_type WHERE oid = enumtypid)`],
  ['pg_cast'],
  ['pg_event_trigger'],
  ['pg_collation'],
  ['pg_ts_config'],
  ['pg_ts_config_map'],
  ['pg_ts_dict'],
  ['pg_auth_members'],
  ['pg_db_role_setting'],
  ['pg_roles', 'true', 'ROW(oid, rolname, rolsuper, rolinherit, rolbypassrls)'],
  ['pg_database', 'datname = current_database()', 'ROW(oid, datdba, datacl)'],
];

const SUMS: string = PARTS.map(
  ([catalog, where = 'true', hashed = 'xmin']): string =>
    `(SELECT sum(hashtext(${hashed}::text)) FROM ${catalog} WHERE ${where})`,
).join(',\n');

const PASSING = `WITH passing_schema AS (SELECT oid FROM pg_namespace WHERE nspname ~ '^pg_(temp_|toast)'),
  passing AS (SELECT oid FROM pg_class WHERE relnamespace IN (SELECT oid FROM passing_schema))`;

export async function takeFingerprint(query: CatalogQuery, last: Fingerprint | undefined): Promise<Fingerprint> {
  const [row] = await query(`${PASSING} SELECT pg_current_snapshot()::text,
    CASE WHEN pg_current_snapshot()::text <> ${quoteLiteral(last?.snapshot ?? '')} THEN ARRAY[${SUMS}]::text END,
    1000 * extract(epoch FROM clock_timestamp() - statement_timestamp())`);
  const [snapshot, value, cost] = row ?? [];
  if (snapshot && value) return { snapshot, value, costMs: Number(cost) };
  if (last !== undefined && snapshot === last.snapshot) return last;
  throw new Error('the catalog gave no fingerprint');
}
