/** Upper bounds, in milliseconds. One more bucket takes the rest. */
export const BUCKETS_MS: readonly number[] = [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000];

/** Durations counted in fixed buckets, each of which holds only its own range. */
export class Histogram {
  readonly counts: Float64Array = new Float64Array(BUCKETS_MS.length + 1);
  sumMs = 0;

  add(ms: number): void {
    let bucket = 0;
    while (bucket < BUCKETS_MS.length && ms > (BUCKETS_MS[bucket] as number)) bucket++;
    (this.counts[bucket] as number)++;
    this.sumMs += ms;
  }
}
