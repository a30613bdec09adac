/** What happened between two snapshots. */
import type { DatabaseFigures, Snapshot } from '../../snapshot-types.ts';

/** One moment of the charts. Null is a gap: there was nothing to measure. */
export type Point = Readonly<
  Record<'queries' | 'transactions' | 'median' | 'p99' | 'waiting' | 'busy' | 'hitRatio', number | null>
>;

export function total<Item>(items: readonly Item[], read: (item: Item) => number): number {
  return items.reduce((sum, item): number => sum + read(item), 0);
}

export function pointBetween(before: Snapshot, after: Snapshot): Point {
  const seconds = Math.max(after.takenAt - before.takenAt, 1) / 1000;
  const earlier = new Map(before.databases.map((each): [string, DatabaseFigures] => [each.database, each]));
  // A database that is removed and comes back counts from zero again.
  const growth = (read: (database: DatabaseFigures) => number): number =>
    total(after.databases, (now): number => {
      const then = earlier.get(now.database);
      return Math.max(0, read(now) - (then === undefined ? 0 : read(then)));
    });
  const queryTimes = [...after.bucketsMs, Infinity].map((_, at): number =>
    growth((each): number => each.queryTimes.counts[at] ?? 0),
  );
  const hits = growth(({ cache }): number => cache.hits);
  const lookups = hits + growth(({ cache }): number => cache.misses);
  return {
    queries: growth(({ counters }): number => counters.queries) / seconds,
    transactions: growth(({ counters }): number => counters.transactions) / seconds,
    median: quantile(0.5, queryTimes, after.bucketsMs),
    p99: quantile(0.99, queryTimes, after.bucketsMs),
    waiting: total(after.pools, ({ clients }): number => clients.waiting),
    busy: total(after.pools, ({ backends }): number => backends.active),
    hitRatio: lookups === 0 ? null : hits / lookups,
  };
}

/** Interpolates within a bucket. For the last, which has no upper bound, it gives the lower one. */
export function quantile(share: number, counts: readonly number[], bounds: readonly number[]): number | null {
  let rank = share * total(counts, Number);
  for (const [at, count] of counts.entries()) {
    const lower = bounds[at - 1] ?? 0;
    if (count > 0 && rank <= count) return lower + ((bounds[at] ?? lower) - lower) * (rank / count);
    rank -= count;
  }
  return null;
}
