import { expect, test } from 'vitest';
import { RUN_TIMEOUT_MS, runSeed } from './run.ts';

test('with every feature on, one fault of each kind breaks no promise', { timeout: RUN_TIMEOUT_MS }, async () => {
  const { violations, summary } = await runSeed(1, 'short');
  expect(violations, summary).toEqual([]);
});
