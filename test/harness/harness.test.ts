import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import {
  comparable,
  connect,
  dial,
  errorOf,
  msg,
  reply,
  rowsOf,
  startCluster,
  startFakeServer,
  startRelay,
  typesOf,
} from './index.ts';

const cluster = await startCluster({
  standbys: 1,
  hba: ['host all scram_user all scram-sha-256', 'host all md5_user all md5', 'host all plain_user all password'],
});
const { primary } = cluster;

test('the client logs in with SCRAM, MD5 and plain passwords', async () => {
  await primary.sql(`
    CREATE USER scram_user PASSWORD 'secret';
    SET password_encryption = md5;
    CREATE USER md5_user PASSWORD 'secret';
    CREATE USER plain_user PASSWORD 'secret'`);
  for (const user of ['scram_user', 'md5_user', 'plain_user']) {
    const client = await connect(primary, { user, password: 'secret' });
    expect(await client.value('SELECT current_user')).toBe(user);
    await expect(connect(primary, { user, password: 'wrong' })).rejects.toMatchObject({ code: '28P01' });
  }
});

test('replies that differ in one byte compare as different, however long they are', async () => {
  const client = await connect(primary);
  const replies = async (last: string) => comparable(await client.query(`SELECT repeat('x', 9999) || '${last}'`));
  expect(await replies('a')).toEqual(await replies('a'));
  expect(await replies('a')).not.toEqual(await replies('b'));
});

test('a relay holds new connections until it resumes, and resets old ones', async () => {
  const relay = await startRelay(primary);
  const old = await connect(relay);
  relay.stall('new');
  const held = await dial(relay);
  const login = held.login();
  relay.split = [1, 3];
  expect(await old.value('SELECT 1')).toBe('1');
  expect(held.greeting).toEqual([]);
  relay.resume();
  await login;
  relay.reset();
  expect(await old.readToEnd()).toEqual([]);
});

test('a fake server follows its script', async () => {
  const server = await startFakeServer(async (backend) => {
    backend.greet();
    await backend.serveUntil('now');
    backend.send(reply.rowDescription('a'), reply.dataRow('x'), reply.error('ERROR', 'XX000', 'no'));
    backend.send(reply.readyForQuery());
  });
  const client = await connect(server);
  expect(typesOf(await client.exchange(msg.run('other'), msg.sync()))).toBe('12CZ');
  const replies = await client.query('now');
  expect([rowsOf(replies), errorOf(replies)?.code]).toEqual([[['x']], 'XX000']);
});

test('a standby pauses, catches up and can be promoted, and a destroyed cluster leaves nothing', async () => {
  const standby = cluster.standbys[0] ?? expect.unreachable();
  await standby.pauseReplay();
  await primary.sql('CREATE TABLE t AS SELECT 7 AS n');
  expect(await standby.value("SELECT to_regclass('t')")).toBeNull();
  await standby.resumeReplay();
  await standby.catchUp(primary);
  expect(await standby.value('TABLE t')).toBe(7);

  await primary.crash();
  await standby.promote();
  expect(await standby.value('INSERT INTO t VALUES (8) RETURNING n')).toBe(8);
  await primary.start();
  expect(await primary.sql('TABLE t')).toEqual([{ n: 7 }]);

  await cluster.destroy();
  expect(existsSync(primary.dataDirectory)).toBe(false);
  await expect(dial(standby)).rejects.toThrow('ECONNREFUSED');
});
