import { expect, test } from 'vitest';
import { startCaching } from '../cache/caching.ts';
import { connect, startCluster, waitFor } from '../harness/index.ts';

const cluster = await startCluster({ settings: { wal_level: 'logical' } });
const { primary } = cluster;
await primary.sql('CREATE TABLE t AS SELECT 1 AS n');
const STUCK = "pg_stat_activity WHERE application_name = 'pgweir cache decoder' AND wait_event_type = 'Lock'";

test('a decoder whose connection breaks while it makes its slot soon stands again', async () => {
  // Making a slot waits for the writing transactions that are open.
  const writer = await connect(primary);
  await writer.rows('BEGIN; UPDATE t SET n = 2');
  const pgweir = await startCaching({ cluster, settings: { result_cache_follow: 'wal' } });
  const client = await pgweir.connect();
  await waitFor(() => primary.value(`SELECT pg_terminate_backend(pid) FROM ${STUCK}`));
  await writer.rows('COMMIT');
  expect(await pgweir.cached(client, 'SELECT n FROM t')).toBe('2');
});

test('a shutdown while the slot is being made leaves no slot behind', async () => {
  await primary.until('SELECT count(*) = 0 FROM pg_replication_slots');
  await (await connect(primary)).rows('BEGIN; UPDATE t SET n = 3');
  const pgweir = await startCaching({ cluster, settings: { result_cache_follow: 'wal' } });
  await (await pgweir.connect()).end();
  await primary.until(`SELECT count(*) = 1 FROM ${STUCK}`);
  pgweir.signal('SIGTERM');
  await primary.until('SELECT count(*) = 0 FROM pg_replication_slots');
});
