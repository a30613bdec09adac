import type { Store } from '../session/service.ts';
import type { QueryRecord } from '../telemetry/top-queries.ts';
import { mergeQueries } from './snapshot-merge.ts';
import type { QueryFigures } from './snapshot-types.ts';
import type { DatabaseView, ProxyView } from './view.ts';

/** The top shapes of all databases, each with what the cost limit made of it. */
export function topQueries({ directory }: ProxyView): QueryFigures[] {
  const charged = new Map<Store, Set<string>>();
  const all = [...directory.databases.values()].flatMap((database): QueryFigures[] => {
    const seen = charged.get(database.store) ?? new Set<string>();
    charged.set(database.store, seen);
    return [...database.stats.top.records.values()].map((record): QueryFigures => figuresOf(database, record, seen));
  });
  return mergeQueries(all);
}

/** Names that lead to one real database share its cost records, whose counts go to the first that ran the shape. */
function figuresOf({ name, store }: DatabaseView, record: QueryRecord, charged: Set<string>): QueryFigures {
  const { fingerprint, text, calls, totalMs, maxMs, onReplica, fromCache, batched } = record;
  const cost = store.costs.records.peek(fingerprint);
  const { overLimit = 0, refusals = 0 } = cost === undefined || charged.has(fingerprint) ? {} : cost;
  if (cost !== undefined) charged.add(fingerprint);
  return {
    database: name,
    fingerprint,
    text,
    counts: { calls, totalMs, onReplica, fromCache, batched, overLimit, refusals },
    maxMs,
    highestCost: cost?.highestCost ?? null,
  };
}
