/** The router reads the same accounts as the cache. */
import { expect, onTestFinished, test } from 'vitest';
import { msg, rowsOf, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster({ standbys: 1 });
const { primary } = cluster;
const [standby] = cluster.standbys;
await primary.sql('CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 0), (2, 0)');

const read = (id: number | string) => `SELECT n, inet_server_port() FROM t WHERE id = ${id}`;

test.each([
  ['session', 1],
  ['instance', 2],
])('under %s with %i workers, only reads of a changed row leave a replica that is behind', async (level, workers) => {
  const pgweir = await startPgweir({
    cluster,
    settings: { pool_mode: 'transaction', read_consistency: level, max_replica_lag: 0, workers },
    databases: { postgres: { replicas: `${standby.host}:${standby.port}` } },
  });
  const writer = await pgweir.connect();
  const reader = level === 'session' ? writer : await pgweir.connect();
  const ask = async (id: number) => rowsOf(await reader.query(read(id)))[0];
  await writer.rows('UPDATE t SET n = 0 WHERE id = 1');
  await waitFor(async () => (await ask(1))?.[1] === `${standby.port}`);
  await standby.pauseReplay();
  onTestFinished(() => standby.resumeReplay());

  await writer.rows('UPDATE t SET n = 1 WHERE id = 1');
  expect(await ask(2)).toEqual(['0', `${standby.port}`]);
  expect(await ask(1)).toEqual(['1', `${primary.port}`]);
  // The first statement's key says nothing of the second's.
  const both = [2, 1].flatMap((id) => [msg.bind({ values: [id] }), msg.execute()]);
  expect(rowsOf(await reader.exchange(msg.parse(read('$1')), ...both, msg.sync())).map(([n]) => n)).toEqual(['0', '1']);
  await pgweir.stop();
});

test('a client finds a row that it has updated, whichever columns it reads', async () => {
  const pgweir = await startPgweir({
    cluster,
    settings: { pool_mode: 'transaction', read_consistency: 'session', max_replica_lag: 0 },
    databases: { postgres: { replicas: `${standby.host}:${standby.port}` } },
  });
  const client = await pgweir.connect();
  await client.rows('UPDATE t SET n = 0 WHERE id = 1');
  await waitFor(async () => rowsOf(await client.query(read(1)))[0]?.[1] === `${standby.port}`);
  await standby.pauseReplay();
  onTestFinished(() => standby.resumeReplay());

  await primary.sql('INSERT INTO t VALUES (9, 0)');
  await client.rows('UPDATE t SET n = 1 WHERE id = 9');
  expect(await client.value('SELECT id FROM t WHERE id = 9')).toBe('9');
});
