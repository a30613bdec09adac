import { describe, expect, test } from 'vitest';
import { startSite } from './site.ts';
import { COUNTERS, findStaleReads } from './stale-reads.ts';

const site = await startSite(COUNTERS);
const seed = Number(process.env.PGWEIR_TEST_SEED ?? 1);

/** Each promise must hold whatever else is turned on. */
const SETTINGS = [{}, { result_cache: 1, default_pool_size: 2 }, { result_cache: 1, workers: 2 }];

describe.each(SETTINGS)(`with replay paused at random, seed ${seed} and the settings %j`, (settings) => {
  test.each([
    { level: 'session', writers: ['own'] },
    { level: 'instance', writers: ['own', 'neighbour'] },
    { level: 'global', writers: ['own', 'neighbour', 'outside'] },
  ] as const)('no read breaks the promise of $level', async ({ level, writers }) => {
    const { missing, replicaReads } = await findStaleReads(site, { level, seed, settings });
    expect(missing(...writers)).toEqual([]);
    expect(replicaReads).toBeGreaterThan(0);
  });

  test('eventual does give stale reads', async () => {
    const { missing } = await findStaleReads(site, { level: 'eventual', seed, settings });
    for (const writer of ['own', 'neighbour', 'outside'] as const) expect(missing(writer)).not.toEqual([]);
  });
});
