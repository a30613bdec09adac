import { expect, test } from 'vitest';
import { type ClusterNode, closeGate, spawnCli, startCluster, startRelay, waitFor } from '../harness/index.ts';
import { startMonitored } from './support.ts';

const cluster = await startCluster({ standbys: 1 });
const { primary } = cluster;
const standby = cluster.standbys[0] as ClusterNode;

test('readiness fails from SIGTERM on, while liveness holds and a transaction finishes', async () => {
  const pgweir = await startMonitored({ cluster });
  const gate = await closeGate(primary);
  const running = (await pgweir.connect()).rows(gate.sql);
  await gate.waiting();
  expect(await pgweir.check('/readyz')).toBe('200 ok');

  pgweir.signal('SIGTERM');
  await waitFor(async () => (await pgweir.check('/readyz')) === '503 shutting down');
  expect(await pgweir.check('/primary')).toBe('503 shutting down');
  expect(await pgweir.check('/livez')).toBe('200 ok');
  expect(await pgweir.metrics()).toMatchObject({ pgweir_shutting_down: 1 });
  await gate.open();
  expect(await running).toHaveLength(1);
  expect(await pgweir.exited).toBe(0);
});

test('role checks and node metrics follow the nodes, and an outage fails neither liveness nor readiness', async () => {
  const [toPrimary, toStandby] = [await startRelay(primary), await startRelay(standby)];
  const [first, second] = [toPrimary, toStandby].map(({ host, port }) => `${host}:${port}`);
  const pgweir = await startMonitored({
    server: toPrimary,
    databases: { postgres: { replicas: second }, lone: { dbname: 'postgres' } },
    settings: { health_check_interval: 0.05 },
  });
  const until = (path: string, answer: string) => waitFor(async () => (await pgweir.check(path)) === answer);
  expect(await pgweir.check('/replica')).toBe('200 not probed');
  await pgweir.connect();
  await until('/primary?database=postgres', '200 ok');
  await until('/replica', '200 ok');
  expect(await pgweir.check('/primary', { method: 'OPTIONS' })).toBe('200 ok');
  expect(await pgweir.check('/primary?database=lone')).toBe('200 not probed');
  expect(await pgweir.check('/replica?database=lone')).toBe('503 no replicas are configured');
  expect(await pgweir.check('/primary?database=typo')).toBe('404 no such database');
  expect(await pgweir.metrics()).toMatchObject({
    [`pgweir_node_takes{cluster="${first}",node="${first}",work="writes"}`]: 1,
    [`pgweir_node_role{cluster="${first}",node="${second}",role="replica"}`]: 1,
    [`pgweir_node_lag_seconds{cluster="${first}",node="${second}"}`]: expect.any(Number),
  });

  await pgweir.console(`DETACH NODE '${second}'`);
  expect(await pgweir.check('/replica')).toBe('503 no replica takes reads');
  await primary.crash();
  try {
    await until('/primary', '503 no primary');
    expect([await pgweir.check('/livez'), await pgweir.check('/readyz')]).toEqual(['200 ok', '200 ok']);
    expect(await pgweir.metrics()).toMatchObject({
      [`pgweir_node_role{cluster="${first}",node="${first}",role="down"}`]: 1,
    });
  } finally {
    await primary.start();
  }
  await until('/primary', '200 ok');
});

test('a role check sets up no database from *', async () => {
  const pgweir = await startMonitored({ cluster });
  expect(await pgweir.check('/primary?database=anything')).toBe('200 not probed');
  expect((await pgweir.console('SHOW DATABASES')).map(({ name }) => name)).toEqual(['pgbouncer']);
});

test('anything but a read of a known path is refused', async () => {
  const pgweir = await startMonitored({ cluster });
  expect(await pgweir.check('/', { method: 'POST' })).toBe('405 method not allowed');
  expect(await pgweir.check('/assets/..%2fserver.js')).toBe('404 not found');
  expect((await pgweir.get('/status.json', { headers: { host: 'rebound.example' } })).status).toBe(403);
  expect(await pgweir.get('/', { method: 'HEAD' })).toMatchObject({
    status: 200,
    body: '',
    headers: { 'content-security-policy': expect.stringMatching(/^default-src 'none'; script-src 'self';/) },
  });
});

test('an HTTP port that is taken stops the start, with the reason', async () => {
  const pgweir = await startMonitored({ cluster });
  const second = await spawnCli([pgweir.file], { PGWEIR_LISTEN_ADDR: '', PGWEIR_LISTEN_PORT: `${pgweir.port + 1}` });
  expect(await second.exited).toBe(1);
  expect(second.stderr).toMatch(/cannot open http_listen: .*EADDRINUSE/);
});
