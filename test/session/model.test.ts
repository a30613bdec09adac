import { test } from 'vitest';
import { startCluster } from '../harness/index.ts';
import { modelSeeds, startModel } from './model/model.ts';

const [play, playOnTwoWorkers] = await Promise.all([
  startCluster().then((cluster) => startModel(cluster)),
  startCluster().then((cluster) => startModel(cluster, { workers: 2, result_cache: 1 })),
]);

test.for(modelSeeds(12))('random clients get the replies of direct connections, with seed %i', play);
test.for(modelSeeds(6))('so they do on two workers with the cache on, with seed %i', playOnTwoWorkers);
