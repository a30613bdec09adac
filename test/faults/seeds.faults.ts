import { expect, test } from 'vitest';
import { RUN_TIMEOUT_MS, runSeed } from './run.ts';

const first = Number(process.env.PGWEIR_TEST_SEED ?? 1);
const seeds = Array.from({ length: Number(process.env.PGWEIR_TEST_SEEDS ?? 20) }, (_, index) => first + index);

test.each(seeds)('seed %i keeps every promise', { timeout: RUN_TIMEOUT_MS }, async (seed) => {
  const { violations, summary } = await runSeed(seed, 'full');
  console.log(summary);
  expect(violations).toEqual([]);
});
