import type { CostRecord, Costs } from '../guard/costs.ts';
import type { Store } from '../session/service.ts';
import type { Session } from '../session/session.ts';
import type { Pin } from '../session/state/state.ts';
import type { Histogram } from '../telemetry/histogram.ts';
import type { CacheCounts, CostCounts, DatabaseFigures, Distribution } from './snapshot-types.ts';
import { sumOf } from './traffic.ts';
import type { ProxyView } from './view.ts';

const NO_COSTS: CostCounts = { checks: 0, overLimit: 0, refusals: 0 };
const NO_CACHE: CacheCounts = {
  hits: 0,
  misses: 0,
  stores: 0,
  invalidations: 0,
  evictions: 0,
  entries: 0,
  bytes: 0,
  notCached: 0,
};

/** What the last snapshot counted, for a database and for each of its shapes. */
const costsCounted: WeakMap<Costs | CostRecord, CostCounts> = new WeakMap();

/** Names that lead to one real database share its cache and cost figures, which go to the first of them. */
export function databaseFigures({ directory, pauses }: ProxyView, pinned: readonly Session[]): DatabaseFigures[] {
  const pinsByDatabase = new Map<string, (readonly Pin[])[]>();
  for (const { client, state } of pinned) {
    const list = pinsByDatabase.get(client.identity.database) ?? [];
    pinsByDatabase.set(client.identity.database, list);
    list.push(state.pins);
  }
  const seen = new Set<Store>();
  return [...directory.databases.values()].map((database): DatabaseFigures => {
    const { name, stats, store } = database;
    const shared = seen.has(store);
    seen.add(store);
    const pins = pinsByDatabase.get(name) ?? [];
    return {
      database: name,
      paused: pauses.state !== 'active' || pauses.holds(database),
      counters: { ...sumOf([stats]) },
      queryTimes: distributionOf(stats.queryTimes),
      waitTimes: distributionOf(stats.waitTimes),
      cache: shared ? NO_CACHE : cacheCounts(store),
      feedLive: store.feed === undefined || store.feed.mode === 'off' ? null : store.feed.live,
      costs: shared ? NO_COSTS : costCounts(store.costs),
      pinnedClients: pins.length,
      pins: countPins(pins.flat()),
    };
  });
}

function distributionOf({ counts, sumMs }: Histogram): Distribution {
  return { counts: [...counts], sumMs };
}

function countPins(pins: readonly Pin[]): Partial<Record<Pin, number>> {
  const counts: Partial<Record<Pin, number>> = {};
  for (const pin of pins) counts[pin] = (counts[pin] ?? 0) + 1;
  return counts;
}

function cacheCounts({ cacheFigures }: Store): CacheCounts {
  const total = { ...NO_CACHE };
  for (const tally of cacheFigures.tallies()) {
    for (const name of ['hits', 'misses', 'stores', 'invalidations', 'evictions', 'entries', 'bytes'] as const) {
      total[name] += tally[name];
    }
  }
  for (const count of cacheFigures.reasons.values()) total.notCached += count;
  return total;
}

/** Adds what is new since the last snapshot. A plain sum would fall whenever a shape's record is evicted. */
function costCounts(costs: Costs): CostCounts {
  const total = { ...(costsCounted.get(costs) ?? NO_COSTS) };
  for (const record of costs.records.values()) {
    const { checks, overLimit, refusals } = record;
    const before = costsCounted.get(record) ?? NO_COSTS;
    total.checks += checks - before.checks;
    total.overLimit += overLimit - before.overLimit;
    total.refusals += refusals - before.refusals;
    costsCounted.set(record, { checks, overLimit, refusals });
  }
  costsCounted.set(costs, total);
  return total;
}
