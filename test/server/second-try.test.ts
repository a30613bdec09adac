import { expect, test } from 'vitest';
import { openSocket, startCluster, startPgweir, waitFor } from '../harness/index.ts';
import { listen } from '../harness/listener.ts';

test('a login outlasts one failed attempt to reach the server, but not two', async () => {
  const { primary } = await startCluster();
  let failures = 0;
  const server = await listen((near) => {
    if (failures-- > 0) return void near.resetAndDestroy();
    const far = openSocket(primary);
    near
      .on('error', () => far.destroy())
      .pipe(far.on('error', () => near.destroy()))
      .pipe(near);
  });
  const pgweir = await startPgweir({ server, settings: { server_tls_sslmode: 'disable' } });
  const logInAfter = async (count: number) => {
    await pgweir.console('RECONNECT');
    await waitFor(async () => (await pgweir.console('SHOW SERVERS')).length === 0);
    failures = count;
    // A recent check would serve the login with no attempt at all.
    while (failures === count) await (await pgweir.connect()).end();
  };
  failures = 1;
  await (await pgweir.connect()).end();
  await logInAfter(1);
  await expect(logInAfter(2)).rejects.toMatchObject({ code: '08001' });
});
