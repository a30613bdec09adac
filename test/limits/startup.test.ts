import { expect, test } from 'vitest';
import { startCluster, startPgweir } from '../harness/index.ts';

const cluster = await startCluster();

test.each([
  ['takes', 'app.note'],
  ['refuses', 'oddity'],
])('long startup settings that the server %s are forgotten by size, oldest first', async (_verdict, name) => {
  const settings = { pool_mode: 'transaction', default_pool_size: 1, ignore_startup_parameters: 'oddity' };
  const pgweir = await startPgweir({ cluster, settings });
  const logIn = async (i: number) =>
    (await pgweir.connect({ parameters: { [name]: String(i).padEnd(9000, 'x') } })).destroy();
  for (let i = 0; i < 130; i++) await logIn(i);

  // With the only backend taken, a login gets through only on what is remembered.
  await (await pgweir.connect()).rows('BEGIN');
  await pgweir.console('SET query_wait_timeout = 0.2');
  await logIn(129);
  await expect(logIn(0)).rejects.toThrow('query_wait_timeout');
});
