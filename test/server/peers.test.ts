import { appendFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { closeGate } from '../harness/gate.ts';
import { type Address, errorOf, type Pgweir, startCluster, startPgweir } from '../harness/index.ts';

const cluster = await startCluster();
const start = (id: number) => startPgweir({ cluster, settings: { peer_id: id, pool_mode: 'transaction' } });

async function introduce(pgweir: Pgweir, peers: Record<number, Address>) {
  const lines = Object.entries(peers).map(([id, { host, port }]) => `${id} = host=${host} port=${port} pool_size=2\n`);
  await appendFile(pgweir.file, `[peers]\n${lines.join('')}`);
  await pgweir.console('RELOAD');
}

test.each([0, 2])('a cancel of protocol 3.%i that lands on another process reaches its query', async (minor) => {
  const [owner, other] = await Promise.all([start(258), start(2)]);
  await introduce(other, { 258: owner });
  const gate = await closeGate(cluster.primary);
  const client = await owner.connect({ protocol: [3, minor] });
  expect([client.key[1], client.key[2], client.key.readUInt8(7) & 3]).toEqual([2, 1, 3]);
  const replies = client.query(gate.sql);
  await gate.waiting();
  expect(await client.cancel(other)).toEqual([]);
  expect(errorOf(await replies)?.code).toBe('57014');
});

test('more cancels at once than pool_size all get through', async () => {
  const [owner, other] = await Promise.all([start(1), start(2)]);
  await introduce(other, { 1: { host: owner.directory, port: owner.port } });
  const gate = await closeGate(cluster.primary);
  const clients = await Promise.all(Array.from({ length: 8 }, () => owner.connect()));
  const replies = clients.map((client) => client.query(gate.sql));
  await gate.waiting(8);
  await Promise.all(clients.map((client) => client.cancel(other)));
  expect((await Promise.all(replies)).map((each) => errorOf(each)?.code)).toEqual(Array(8).fill('57014'));
  expect(await other.console('SHOW PEER_POOLS')).toMatchObject([{ peer_id: '1', cl_active_cancel_req: '0' }]);
});

test('a cancel that peers pass in a circle, or whose owner is unknown, is dropped', async () => {
  const [first, second] = await Promise.all([start(1), start(2)]);
  await introduce(first, { 3: second });
  await introduce(second, { 3: first });
  const client = await first.connect();
  await client.cancel(first, Buffer.of(0, 3, 0, 0, 0, 0, 0, 3));
  await second.waitForLog('for peer 3 was dropped: it has made too many hops');
  await client.cancel(first, Buffer.of(0, 4, 0, 0, 0, 0, 0, 3));
  await first.waitForLog('for peer 4 was dropped: it is not in [peers]');
});
