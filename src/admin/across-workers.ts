/** How the console's commands apply to several workers, and how their answers are made one. */
import type { Cell, RowOf } from './command.ts';

/** Rows that agree in the columns `by` become one. Columns that no pattern matches keep the first row's value. */
interface Merge {
  readonly by: readonly string[];
  readonly add: RegExp;
  readonly most?: RegExp;
}

/**
 * `lead`: the main thread runs it, and passes on what the others must know. `all`: every worker must succeed.
 * `any`: it is enough that one does. `rows`: every worker adds its own.
 */
export type Reach = 'lead' | 'all' | 'any' | 'rows' | Merge;

const STATISTICS: Merge = { by: ['database'], add: /./, most: /^avg_\w+_time$/ };
const CACHE_COUNTS = /^(hits|misses|stores|invalidations|evictions|entries|bytes|not_cached|count)$/;

const REACH: Readonly<Record<string, Reach>> = {
  PAUSE: 'all',
  SUSPEND: 'all',
  RESUME: 'all',
  DISABLE: 'all',
  ENABLE: 'all',
  RECONNECT: 'all',
  WAIT_CLOSE: 'all',
  KILL: 'all',
  'FLUSH CACHE': 'all',
  KILL_CLIENT: 'any',
  'DETACH NODE': 'any',
  'ATTACH NODE': 'any',
  'SHOW CLIENTS': 'rows',
  'SHOW SERVERS': 'rows',
  'SHOW SOCKETS': 'rows',
  'SHOW ACTIVE_SOCKETS': 'rows',
  'SHOW POOLS': { by: ['database', 'user'], add: /^(cl|sv)_/, most: /^maxwait/ },
  'SHOW DATABASES': { by: ['name'], add: /^current_/ },
  'SHOW USERS': { by: ['name'], add: /^current_/ },
  'SHOW STATS': STATISTICS,
  'SHOW STATS_TOTALS': STATISTICS,
  'SHOW STATS_AVERAGES': { ...STATISTICS, most: /_time$/ },
  'SHOW TOTALS': { by: ['name'], add: /./, most: /^avg_\w+_time$/ },
  'SHOW LISTS': { by: ['list'], add: /^(used_|login_)/, most: /^(?!used_|login_)/ },
  'SHOW MEM': { by: ['name'], add: /^(used|free|memtotal)$/ },
  'SHOW DNS_HOSTS': { by: ['hostname'], add: /^$/ },
  'SHOW PEER_POOLS': { by: ['peer_id'], add: /^(cl|sv)_/ },
  'SHOW NODES': { by: ['database', 'host', 'port'], add: /^(outstanding|reads)$/ },
  'SHOW POOL_NODES': { by: ['hostname', 'port'], add: /^select_cnt$/ },
  'SHOW CACHE': { by: ['database'], add: CACHE_COUNTS },
  'SHOW CACHE_TABLES': { by: ['database', 'table'], add: CACHE_COUNTS },
  'SHOW CACHE_REASONS': { by: ['database', 'reason'], add: CACHE_COUNTS },
  'SHOW CACHE_SHARED': { by: ['database'], add: /^(hits|absent|stale|rejected|failed|stores)$/ },
  'SHOW COSTS': { by: ['database', 'fingerprint'], add: /^(calls|checks|over_limit|refus)/, most: /^highest_cost$/ },
  'SHOW QUERIES': {
    by: ['database', 'fingerprint'],
    add: /^(calls|total_us|on_replica|from_cache|batched|over_limit|refused)$/,
    most: /^(mean_us|max_us|highest_cost)$/,
  },
  'SHOW POOL_CACHE': { by: [], add: /^(num|used|free)_/, most: /ratio/ },
};

export function reachOf(command: string): Reach {
  return REACH[command] ?? 'lead';
}

export function mergeRows(reach: Reach, rows: readonly RowOf[]): readonly RowOf[] {
  if (typeof reach === 'string') return rows;
  const merged = new Map<string, Record<string, Cell>>();
  for (const row of rows) {
    const key = JSON.stringify(reach.by.map((column): Cell | undefined => row[column]));
    const into = merged.get(key);
    if (into === undefined) merged.set(key, { ...row });
    else for (const column of Object.keys(row)) if (!reach.by.includes(column)) mergeCell(reach, into, row, column);
  }
  return [...merged.values()];
}

/** In a table of names and values, the patterns go by the row's name. */
function mergeCell({ by, add, most }: Merge, into: Record<string, Cell>, row: RowOf, column: string): void {
  const name = column === 'value' || column === 'items' ? String(row[by[0] ?? '']) : column;
  const [one, other] = [Number(into[column]), Number(row[column])];
  if (most?.test(name)) into[column] = other > one ? (row[column] ?? null) : (into[column] ?? null);
  else if (add.test(name)) into[column] = one + other;
}
