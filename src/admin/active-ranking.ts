/** The active shapes of all workers as one list, with the likeliest cause of an incident first. */
import { addCounts, combine } from './combine.ts';
import type { ActiveQuery, RankedQuery } from './snapshot-types.ts';

/** Past this many, only the first of each pool is listed, and no more than `MOST` in all. */
const IN_FULL = 100;
const MOST = 300;

interface PoolLoad {
  readonly queries: RankedQuery[];
  waiting: number;
  share: number;
}

/** The pool with the most clients waiting comes first, and within a pool the shape that holds the most backends. */
export function rankActive(all: readonly ActiveQuery[]): RankedQuery[] {
  const pools = new Map<string, PoolLoad>();
  for (const query of combine(all, queryKey, add)) {
    const load = pools.get(poolKey(query)) ?? { queries: [], waiting: 0, share: 0 };
    const share = query.poolSize === 0 ? null : query.counts.backends / query.poolSize;
    load.queries.push({ ...query, share, stopWith: stopCommand(query) });
    load.waiting += inLine(query);
    load.share = Math.max(load.share, share ?? 0);
    pools.set(poolKey(query), load);
  }
  const loads = [...pools.values()].sort((a, b): number => b.waiting - a.waiting || b.share - a.share);
  const ranked = loads.flatMap(({ queries }): RankedQuery[] => queries.sort(heaviestFirst));
  const leaders = new Set(loads.map(({ queries }): RankedQuery | undefined => queries[0]));
  return ranked.filter((query, rank): boolean => rank < IN_FULL || leaders.has(query)).slice(0, MOST);
}

function heaviestFirst(a: ActiveQuery, b: ActiveQuery): number {
  return b.counts.backends - a.counts.backends || b.longestRunMs - a.longestRunMs || inLine(b) - inLine(a);
}

function inLine({ counts }: ActiveQuery): number {
  return counts.waiting + counts.limited;
}

function poolKey({ database, user, node }: ActiveQuery): string {
  return [database, user, node].join('\0');
}

/** A rule frees no backend that is already held, and one on BEGIN or SET would stop every client. */
function stopCommand({ fingerprint, blockable, counts, oldestClient }: ActiveQuery): string | null {
  const onlyIdle = counts.backends > 0 && counts.idleInTransaction === counts.backends;
  // A shape that only waits is a victim.
  if (counts.backends === 0) return null;
  if (blockable && !onlyIdle) return `BLOCK QUERY '${fingerprint}'`;
  return oldestClient === null ? null : `KILL_CLIENT ${oldestClient}`;
}

function queryKey(query: ActiveQuery): string {
  return `${poolKey(query)}\0${query.fingerprint}`;
}

function add(a: ActiveQuery, b: ActiveQuery): ActiveQuery {
  return {
    ...(a.oldestClient === null || b.longestRunMs > a.longestRunMs ? b : a),
    rule: a.rule ?? b.rule,
    counts: addCounts(a.counts, b.counts),
    longestWaitMs: Math.max(a.longestWaitMs, b.longestWaitMs),
  };
}
