import { expect, test } from 'vitest';
import { type ClusterNode, startCluster, waitFor } from '../harness/index.ts';
import { READ, RESET, startCaching, WRITE } from './caching.ts';

const settings = { result_cache_follow: 'wal', read_consistency: 'global', health_check_interval: 0.05 };
const FEEDS = "FROM pg_stat_activity WHERE application_name = 'pgweir cache feed'";

test.for(['has no replicas', 'has been removed'])(
  'the feed follows a failover although its first entry %s',
  async (flaw) => {
    const cluster = await startCluster({ standbys: 1, settings: { wal_level: 'logical' } });
    const heir = cluster.standbys[0] as ClusterNode;
    await cluster.primary.sql(RESET);
    await heir.catchUp(cluster.primary);
    const postgres = { replicas: `127.0.0.1:${heir.port}` };
    const removed = flaw === 'has been removed';
    const first = { dbname: 'postgres', ...(removed && { replicas: `${postgres.replicas}*2` }) };
    const pgweir = await startCaching({ cluster, databases: { first, postgres }, settings });
    await (await pgweir.connect({ database: 'first' })).rows(READ);
    if (removed) await pgweir.rewriteConfig({ databases: { postgres } }).then(() => pgweir.console('RELOAD'));
    const client = await pgweir.connect();
    await pgweir.cached(client, READ);

    await heir.promote();
    await heir.until(`SELECT count(*) = 1 ${FEEDS}`);
    await pgweir.cached(client, READ);
    await heir.sql(WRITE);
    expect(await client.value(READ)).toBe('new');
  },
);

test('the feed stays with its database when the entry that started it is moved', async () => {
  const cluster = await startCluster({ settings: { wal_level: 'logical' } });
  const { primary } = cluster;
  await primary.sql(RESET);
  const pgweir = await startCaching({ cluster, databases: { postgres: {}, moved: { dbname: 'postgres' } }, settings });
  await pgweir.cached(await pgweir.connect({ database: 'moved' }), READ);
  const client = await pgweir.connect();
  await pgweir.cached(client, READ);

  await pgweir.rewriteConfig({ databases: { postgres: {}, moved: { dbname: 'template1' } } });
  await pgweir.console('RELOAD');
  await primary.sql(`SELECT pg_terminate_backend(pid, 5000) ${FEEDS}`);
  await waitFor(() => primary.value(`SELECT count(*) = 1 ${FEEDS} AND datname = 'postgres'`));
  await pgweir.cached(client, READ);
  await primary.sql(WRITE);
  expect(await client.value(READ)).toBe('new');
});
