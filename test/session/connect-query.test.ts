import { describe, expect, test } from 'vitest';
import { type Client, startCluster } from '../harness/index.ts';
import { startPooler } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql('CREATE ROLE restricted; CREATE ROLE web LOGIN IN ROLE restricted');

const connect_query = "SET search_path = app; SET app.site = 'shop'; SET TIME ZONE 'Asia/Tokyo'; SET ROLE restricted";
const AS_CONNECTED = 'app shop Asia/Tokyo restricted';
const stateOf = (client: Client) =>
  client.value(
    "SELECT concat_ws(' ', current_setting('search_path'), current_setting('app.site'), current_setting('timezone'), current_user)",
  );

describe.each(['transaction', 'session'])('in %s mode', (pool_mode) => {
  const start = async () => {
    const pgweir = await startPooler(cluster, 1, { pool_mode }, { postgres: { connect_query } });
    return (parameters = {}) => pgweir.connect({ user: 'web', parameters });
  };

  test.for([
    "SET work_mem = '8MB'",
    "SET search_path = public; SET app.site = 'other'; SET ROLE NONE",
    "DO $$ BEGIN EXECUTE 'SET search' || '_path = public'; END $$",
    'SELECT pg_advisory_lock(1)',
    'DISCARD ALL',
  ])("connect_query's settings hold for the next client after %s", async (sql) => {
    const connect = await start();
    const first = await connect();
    expect(await stateOf(first)).toBe(AS_CONNECTED);
    await first.rows(sql);
    await first.end();
    expect(await stateOf(await connect())).toBe(AS_CONNECTED);
  });

  test('a startup parameter overrides them, and RESET returns to them', async () => {
    const connect = await start();
    const client = await connect({ TimeZone: 'UTC' });
    await client.rows('SET search_path = public');
    await client.rows('RESET ALL');
    expect(await stateOf(client)).toBe('app shop UTC restricted');
    await client.end();
    expect(await stateOf(await connect())).toBe(AS_CONNECTED);
  });
});
