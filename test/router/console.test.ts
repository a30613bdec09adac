import { expect, test } from 'vitest';
import { freePort, waitFor } from '../harness/index.ts';
import { startSite } from './site.ts';

const site = await startSite();
const { primary, first, second, servers } = site;
const FIRST = `'${first.host}:${first.port}'`;

test('SHOW NODES tells what each node is, takes and has served, and why one is down', async () => {
  const absent = { host: '127.0.0.1', port: await freePort() };
  const { pgweir, client } = await site.startWarm({ nodes: [primary, first, { ...second, weight: 1.5 }, absent] });
  const reads = async () => (await pgweir.console('SHOW NODES')).reduce((sum, row) => sum + Number(row.reads), 0);
  const before = await reads();
  await servers(client, undefined, 10);
  expect((await reads()) - before).toBe(10);
  expect(await pgweir.console('SHOW NODES')).toMatchObject([
    { database: 'postgres', port: `${primary.port}`, role: 'primary', takes: 'writes', timeline: '1', lag_ms: null },
    { port: `${first.port}`, role: 'replica', takes: 'reads', lag_ms: '0', weight: '1', outstanding: '0', note: '' },
    { port: `${second.port}`, role: 'replica', weight: '1.5' },
    { role: 'down', takes: 'nothing', timeline: null, note: expect.stringContaining('ECONNREFUSED') },
  ]);
});

test('SHOW NODES shows a late replica as taking nothing', async () => {
  const { pgweir, client } = await site.startWarm({ settings: { max_replica_lag: 0.1 } });
  await site.pause(first);
  await client.rows("UPDATE t SET v = 'late'");
  const late = await waitFor(async () => (await pgweir.console('SHOW NODES')).find((row) => row.takes === 'nothing'));
  expect(late.port).toBe(`${first.port}`);
  expect(Number(late.lag_ms)).toBeGreaterThanOrEqual(100);
});

test("SHOW pool_nodes has Pgpool-II's columns, on the console and on an ordinary connection", async () => {
  const { pgweir, client } = await site.startWarm({ nodes: [primary, { ...first, weight: 3 }, second] });
  await pgweir.console(`DETACH NODE ${FIRST}`);
  const rows = await pgweir.console('SHOW pool_nodes');
  expect(await client.rows('SHOW pool_nodes')).toEqual(rows);
  expect(Object.keys(rows[0] ?? {}).join(' ')).toBe(
    'node_id hostname port status pg_status lb_weight role pg_role select_cnt load_balance_node ' +
      'replication_delay replication_state replication_sync_state last_status_change',
  );
  expect(rows).toMatchObject([
    { node_id: '0', status: 'up', role: 'primary', pg_role: 'primary', load_balance_node: 'false' },
    { node_id: '1', status: 'down', pg_status: 'up', role: 'standby', lb_weight: '0.750000' },
    { node_id: '2', status: 'up', pg_role: 'standby', load_balance_node: 'true', replication_delay: '0' },
  ]);
});

test('a detached node gets no reads, through a reload, until it is attached', async () => {
  const { pgweir, client } = await site.startWarm();
  await pgweir.console(`DETACH NODE postgres ${FIRST}`);
  expect(await servers(client)).toEqual(['standby2']);
  await pgweir.console('RELOAD');
  expect(await servers(client)).toEqual(['standby2']);
  await pgweir.console(`ATTACH NODE ${FIRST}`);
  await site.untilServedBy(client);
});

test('DETACH NODE refuses the primary, and names that it does not know', async () => {
  const { pgweir } = await site.startWarm();
  await expect(pgweir.console(`DETACH NODE '${primary.host}:${primary.port}'`)).rejects.toThrow('is the primary');
  await expect(pgweir.console("DETACH NODE 'nowhere:1'")).rejects.toThrow('no such node: nowhere:1');
  await expect(pgweir.console(`DETACH NODE shop ${FIRST}`)).rejects.toThrow('no such database: shop');
});

test('a reload adds and removes replicas under a connected client', async () => {
  const pgweir = await site.startRouter({ nodes: [primary, first] });
  const client = await pgweir.app();
  await site.untilServedBy(client, [first]);
  await pgweir.rewriteConfig({ databases: { postgres: { replicas: `${second.host}:${second.port}` } } });
  await pgweir.console('RELOAD');
  await site.untilServedBy(client, [second]);
  expect(await servers(client)).toEqual(['standby2']);
  await first.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE usename = 'app'");

  await pgweir.rewriteConfig({ databases: { postgres: {} } });
  await pgweir.console('RELOAD');
  expect(await servers(client)).toEqual(['primary']);
  expect(await pgweir.console('SHOW NODES')).toEqual([]);
});
