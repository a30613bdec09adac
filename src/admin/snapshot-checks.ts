/** What `result_cache_dry_run` and `result_cache_verify` have found, by shape. */

import { byInterest } from '../cache/verify/figures.ts';
import { addCounts, combine } from './combine.ts';
import type { CheckedShape } from './snapshot-types.ts';
import type { ProxyView } from './view.ts';
import { namesOfStores } from './view.ts';

/** Every shape that this worker has a record of. */
export function checkedShapes({ directory }: ProxyView): CheckedShape[] {
  const all = [...namesOfStores(directory.databases.values())].flatMap(([{ checker }, database]): CheckedShape[] =>
    [...checker.figures.records.values()].map(
      ({ fingerprint, text, counts, lastMismatch = null }): CheckedShape => ({
        database,
        fingerprint,
        text,
        counts: { ...counts },
        lastMismatch,
      }),
    ),
  );
  return mergeChecks(all);
}

/** Adds up the workers' records of each shape, and ranks them. */
export function mergeChecks(all: readonly CheckedShape[]): CheckedShape[] {
  const keyOf = ({ database, fingerprint }: CheckedShape): string => `${database}\0${fingerprint}`;
  return combine(all, keyOf, add).sort((a, b): number => byInterest(a.counts, b.counts));
}

function add(a: CheckedShape, b: CheckedShape): CheckedShape {
  const counts = addCounts(a.counts, b.counts);
  return { ...((a.lastMismatch?.at ?? 0) >= (b.lastMismatch?.at ?? 0) ? a : b), counts };
}
