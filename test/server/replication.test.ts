import { expect, test } from 'vitest';
import { closeGate } from '../harness/gate.ts';
import { errorOf, msg, rowsOf, startCluster, startPgweir, tagsOf, waitFor } from '../harness/index.ts';

const cluster = await startCluster({ settings: { wal_level: 'logical' } });
const { primary } = cluster;
const LOGICAL = { parameters: { replication: 'database', application_name: 'subscriber' } };
const start = (settings = {}) => startPgweir({ cluster, settings: { pool_mode: 'transaction', ...settings } });

test('a physical connection reaches the WAL sender, whatever database it names', async () => {
  const pgweir = await start();
  const client = await pgweir.connect({ database: 'replication', parameters: { replication: 'true' } });
  const system = await primary.value('SELECT system_identifier FROM pg_control_system()');
  expect(await client.value('IDENTIFY_SYSTEM')).toBe(system);
  expect(await pgweir.console('SHOW SERVERS')).toMatchObject([{ replication: 'physical', state: 'active' }]);
});

test('changes stream from a logical slot, and the slot is freed when the client vanishes', async () => {
  await primary.sql('CREATE TABLE streamed (id int)');
  const pgweir = await start();
  const client = await pgweir.connect(LOGICAL);
  expect(await client.value('SHOW application_name')).toBe('subscriber');
  await client.rows('CREATE_REPLICATION_SLOT changes TEMPORARY LOGICAL test_decoding');
  client.send(msg.query('START_REPLICATION SLOT changes LOGICAL 0/0'));
  await client.readUntil('W');
  await primary.sql('INSERT INTO streamed VALUES (42)');
  await waitFor(async () => (await client.read())?.body.includes('INSERT: id[integer]:42'));
  client.destroy();
  await primary.until('SELECT count(*) = 0 FROM pg_replication_slots');
});

test('a cancel reaches a replication connection', async () => {
  const client = await (await start()).connect(LOGICAL);
  const gate = await closeGate(primary);
  const replies = client.query(gate.sql);
  await gate.waiting();
  await client.cancel();
  expect(errorOf(await replies)?.code).toBe('57014');
});

test('a client that stops reading holds the server back, and then gets everything', async () => {
  const pgweir = await start();
  const client = await pgweir.connect(LOGICAL);
  client.socket.pause();
  client.send(msg.query("COPY (SELECT repeat('x', 100000) FROM generate_series(1, 600)) TO STDOUT"));
  await primary.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'ClientWrite'");
  const row = await waitFor(async () => (await pgweir.console('SHOW ACTIVE_SOCKETS')).find(({ type }) => type === 'C'));
  expect(Number(row.send_avail)).toBeLessThan(1_000_000);
  client.socket.resume();
  expect(tagsOf(await client.readUntil('Z'))).toEqual(['COPY 600']);
});

test('a small tcp_socket_buffer does not stall a long stream', async () => {
  const client = await (await start({ tcp_socket_buffer: 4096 })).connect(LOGICAL);
  const replies = await client.query("COPY (SELECT repeat('x', 100000) FROM generate_series(1, 300)) TO STDOUT");
  expect(tagsOf(replies)).toEqual(['COPY 300']);
});

test('it takes a place in the pool, and gives it back', async () => {
  const pgweir = await start({ default_pool_size: 1 });
  const ordinary = await pgweir.connect();
  const replicating = await pgweir.connect(LOGICAL);
  const replies = ordinary.query('SELECT 1');
  await waitFor(async () => (await pgweir.console('SHOW POOLS'))[0]?.cl_waiting === '1');
  expect(await pgweir.console('SHOW SERVERS')).toMatchObject([{ replication: 'logical' }]);
  await replicating.end();
  expect(rowsOf(await replies)).toEqual([['1']]);
});

test("a role without REPLICATION gets the server's own refusal", async () => {
  await primary.sql('CREATE ROLE plain LOGIN');
  const pgweir = await startPgweir({ cluster, userlist: { plain: '' }, settings: { default_pool_size: 1 } });
  await expect(pgweir.connect({ ...LOGICAL, user: 'plain' })).rejects.toMatchObject({ code: '42501' });
  expect(await (await pgweir.connect({ user: 'plain' })).value('SELECT 1')).toBe('1');
});

test.for([
  { options: '-c user=postgres' },
  { options: '--database=template1' },
  { USER: 'postgres' },
  { Options: '-c role=postgres' },
])('%o cannot choose whom the backend logs in as, or where', async (parameters) => {
  await primary.sql('DROP ROLE IF EXISTS ann; CREATE ROLE ann LOGIN REPLICATION');
  const pgweir = await startPgweir({ cluster, userlist: { ann: '' } });
  const login = { user: 'ann', parameters: { replication: 'database', ...parameters } };
  await expect(pgweir.connect(login)).rejects.toMatchObject({ code: '42704' });
});
