import { test } from 'vitest';
import { startCluster } from '../harness/index.ts';
import { modelSeeds, startModel } from './model/model.ts';

const play = await startModel(await startCluster());

test.for(modelSeeds(12))('random clients get the replies of direct connections, with seed %i', play);
