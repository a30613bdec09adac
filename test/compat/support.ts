import { type Cluster, type Pgweir, startPgweir } from '../harness/index.ts';

/** Every driver opens more connections than this. */
const POOL_SIZE = 2;

export const WORKERS = [0, 1, 2, 3, 4, 5];

export function startContended(cluster: Cluster) {
  return startPgweir({ cluster, settings: { pool_mode: 'transaction', default_pool_size: POOL_SIZE } });
}

export const urlOf = ({ host, port }: Pgweir) => `postgres://postgres@${host}:${port}/postgres`;
