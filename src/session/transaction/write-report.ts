/**
 * Asks a backend, before it commits, what code that could not be followed has done: its locks name the tables written,
 * and its counts of catalog rows show DDL and grants, which may leave no lock.
 */

import type { Row } from '../../protocol/server-messages.ts';

export interface WriteReport {
  readonly tables: readonly number[];
  /** It has taken a row, table or advisory lock, and so may have waited for another transaction. */
  readonly locked: boolean;
  /** A deferred trigger or a held cursor has yet to run, so more may be written. */
  readonly incomplete: boolean;
  /** Definitions or privileges may have changed. Temporary tables that were only made do not count. */
  readonly defines: boolean;
  /** The backend's counts, which go on including earlier transactions' until it passes them to the statistics. */
  readonly counts: CatalogCounts;
}

/** Rows added to the catalogs that a temporary table adds to, and all other writes to catalogs. */
export type CatalogCounts = readonly [added: number, others: number];

const IS = 'OPERATOR(pg_catalog.=)';
const OF_RELATIONS = 'class attribute attrdef type constraint index inherits rewrite trigger';
const OTHERS = `proc namespace operator cast enum range aggregate policy event_trigger collation authid auth_members database
  db_role_setting ts_config ts_config_map ts_dict`;

function rowsWritten(catalogs: string, ...ways: string[]): string {
  const counts = ways.map((how): string => `pg_catalog.pg_stat_get_xact_tuples_${how}(c)`);
  const list = catalogs.split(/\s+/).map((name): string => `pg_catalog.pg_${name}`);
  return `(SELECT pg_catalog.sum(${counts.join(' OPERATOR(pg_catalog.+) ')})
    FROM pg_catalog.unnest('{${list.join()}}'::pg_catalog.regclass[]) AS c)`;
}

const COUNTS = `${rowsWritten(OF_RELATIONS, 'inserted')}, ${rowsWritten(OF_RELATIONS, 'updated', 'deleted')}
  OPERATOR(pg_catalog.+) ${rowsWritten(OTHERS, 'inserted', 'updated', 'deleted')}, pg_catalog.current_setting('track_counts')`;
const HELD_CURSOR = 'EXISTS (SELECT FROM pg_catalog.pg_cursor() WHERE is_holdable)';

/** A table that has no row here was dropped, or is newer than the transaction's snapshot. */
const LOCKS = `ARRAY(SELECT pg_catalog.concat_ws(':', coalesce(relation, '0'), mode,
    (SELECT pg_catalog.concat(relpersistence, relkind) FROM pg_catalog.pg_class WHERE oid ${IS} relation),
    (SELECT 'deferred' FROM pg_catalog.pg_trigger WHERE tgrelid ${IS} relation AND tgdeferrable
      AND (tgfoid OPERATOR(pg_catalog.>=) '16384' OR NOT tgisinternal) LIMIT 1))
  FROM pg_catalog.pg_lock_status() WHERE pid ${IS} pg_catalog.pg_backend_pid() AND (locktype ${IS} 'advisory'
    OR locktype ${IS} 'relation' AND relation OPERATOR(pg_catalog.>=) '16384' AND NOT mode ${IS} 'AccessShareLock'))`;

export const COUNTS_SQL: string = `SELECT ${COUNTS}`.replace(/\s+/g, ' ');
export const REPORT_SQL: string = `SELECT ${COUNTS}, ${LOCKS}, ${HELD_CURSOR}`.replace(/\s+/g, ' ');

/** An expression, for `search_path = pg_catalog`. A report that failed would take the client's transaction with it. */
export const REPORT_NEEDS: string = [
  "has_table_privilege('public', 'pg_class', 'SELECT')",
  "has_table_privilege('public', 'pg_trigger', 'SELECT')",
  ...[
    'pg_lock_status()',
    'pg_cursor()',
    ...['inserted', 'updated', 'deleted'].map((how): string => `pg_stat_get_xact_tuples_${how}(oid)`),
  ].map((name): string => `has_function_privilege('public', '${name}', 'EXECUTE')`),
].join(' AND ');

export function readCounts([added, others]: Row): CatalogCounts {
  return [Number(added), Number(others)];
}

export function readReport(row: Row, before: CatalogCounts): WriteReport {
  const [, , counting, locks, heldCursor] = row;
  const counts = readCounts(row);
  const tables = new Set<number>();
  let [incomplete, locked, altersTemporary, altersOthers] = [heldCursor === 't', false, false, false];
  for (const lock of locks?.match(/[^{},]+/g) ?? []) {
    const [oid, mode, kind = '', deferred] = lock.split(':');
    const temporary = kind.startsWith('t');
    const strong = mode !== 'RowExclusiveLock';
    locked ||= strong && !temporary;
    if (oid === '0' || mode === 'RowShareLock') continue;
    if (!temporary && !/.[iIS]/.test(kind)) tables.add(Number(oid));
    altersTemporary ||= strong && temporary;
    altersOthers ||= strong && !temporary;
    incomplete ||= deferred !== undefined;
  }
  const added = counts[0] !== before[0] && (altersOthers || !altersTemporary);
  const defines = added || counts[1] !== before[1] || counting !== 'on' || incomplete;
  return { tables: [...tables], locked, incomplete, defines, counts };
}
