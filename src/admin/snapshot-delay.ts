const SAMPLE_MS = 100;
const SAMPLES = 150;

let lateness: Float64Array | undefined;

/**
 * How late a timer of this thread has been, at worst, in the last fifteen seconds. Reading resets nothing, so readers
 * do not disturb one another. The first call starts the timer.
 */
export function eventLoopDelayMs(): number {
  lateness ??= startSampling();
  return Math.max(0, ...lateness);
}

function startSampling(): Float64Array {
  const samples = new Float64Array(SAMPLES);
  let next = 0;
  let last = performance.now();
  setInterval((): void => {
    const now = performance.now();
    samples[next] = now - last - SAMPLE_MS;
    next = (next + 1) % SAMPLES;
    last = now;
  }, SAMPLE_MS).unref();
  return samples;
}
