import { getHeapStatistics } from 'node:v8';

const MB: number = 1024 * 1024;

/** One of `parts` equal parts of this thread's heap, in bytes. Tables sized by it fit a small container together. */
export function partOfHeap(parts: number, atMostMb: number = Number.POSITIVE_INFINITY): number {
  return Math.min(atMostMb * MB, Math.floor(getHeapStatistics().heap_size_limit / parts));
}
