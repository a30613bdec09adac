import { expect, test } from 'vitest';
import { errorOf, msg, parametersOf, rowsOf, startRelay, waitFor } from '../harness/index.ts';
import { startSite, WHERE } from './site.ts';

const WRITE = "UPDATE t SET v = v || 'x' WHERE id = 1 RETURNING inet_server_port()";

test('clients between transactions wait for a promotion, and keep their settings and statements', async () => {
  const site = await startSite();
  const { primary, first, second } = site;
  const { pgweir, client } = await site.startWarm();
  const [reader, unlucky] = [await pgweir.app(), await pgweir.app()];
  await client.rows("SET work_mem = '9MB'");
  await client.exchange(msg.parse(WRITE, 'write'), msg.sync());
  await unlucky.rows("BEGIN; INSERT INTO t VALUES (3, 'lost')");
  await site.untilServedBy(reader);

  await primary.crash();
  expect(errorOf(await unlucky.readToEnd())?.severity).toBe('FATAL');
  const written = client.exchange(msg.bind({ statement: 'write' }), msg.execute(), msg.sync());
  const latecomer = pgweir.app().then((late) => late.value(WRITE));
  await pgweir.waitForLog('is down');
  expect(await site.where(reader, 'SELECT inet_server_port()')).toBe('replica');

  await first.promote();
  expect(rowsOf(await written)).toEqual([[`${first.port}`]]);
  expect(await latecomer).toBe(`${first.port}`);
  expect(await client.value('SHOW work_mem')).toBe('9MB');
  expect(await reader.rows('SELECT v FROM t ORDER BY id')).toEqual([{ v: 'axx' }, { v: 'b' }]);
  expect(parametersOf((await pgweir.app()).greeting)).toMatchObject({
    in_hot_standby: 'off',
    default_transaction_read_only: 'off',
  });

  await second.configure({ primary_conninfo: `host=127.0.0.1 port=${first.port} user=postgres` });
  await second.sql('SELECT pg_reload_conf()');
  await waitFor(async () => {
    await first.sql('SELECT txid_current()');
    return (await reader.value(WHERE)) === `${second.port}`;
  });
});

test('of two primaries the higher timeline takes the writes, and of equals neither', async () => {
  const site = await startSite();
  const { first, second } = site;
  const { pgweir, client } = await site.startWarm({ settings: { query_wait_timeout: 1 } });
  await client.rows(WRITE);
  await site.catchUp();
  await first.promote();
  await pgweir.waitForLog(`writes go to ${first.host}:${first.port}`);
  expect(await client.value(WRITE)).toBe(`${first.port}`);
  expect(await site.servers(client)).toEqual(['standby1']);

  await second.promote();
  await pgweir.waitForLog('writes have nowhere to go');
  client.send(msg.query(WRITE));
  expect(errorOf(await client.readUntil('E'))?.message).toMatch(/are both primaries on timeline 2/);

  await second.stop();
  await pgweir.waitForLog(`writes go to ${first.host}:${first.port}`, 2);
  expect(await (await pgweir.app()).value(WRITE)).toBe(`${first.port}`);
});

test('writes follow a switchover in which the old primary comes back as a standby and its name moves', async () => {
  const site = await startSite();
  const { primary, first, second } = site;
  const name = await startRelay(primary);
  const { client } = await site.startWarm({ nodes: [name, first, second] });
  await client.rows(WRITE);

  await primary.stop();
  await first.promote();
  await primary.follow(first);
  expect(await client.value(WRITE)).toBe(`${first.port}`);
  await waitFor(async () => {
    await first.sql('SELECT txid_current()');
    return (await client.value(WHERE)) === `${primary.port}`;
  });

  name.target = first;
  name.reset();
  for (let i = 0; i < 20; i++) expect(await client.value(WRITE)).toBe(`${first.port}`);
});

test('writes leave a primary whose name has moved to its promoted standby', async () => {
  const { primary, first, second, startRouter } = await startSite();
  const name = await startRelay(primary);
  const pgweir = await startRouter({ nodes: [name, second] });
  const client = await pgweir.app();
  expect(await client.value(WRITE)).toBe(`${primary.port}`);
  await first.promote();
  name.target = first;
  await primary.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'pgweir probe'");
  await waitFor(async () => (await pgweir.console('SHOW NODES'))[0]?.timeline === '2');
  expect(await client.value(WRITE)).toBe(`${first.port}`);
});

test('pgweir starts with the primary down, and promotes nobody', async () => {
  const site = await startSite();
  await site.primary.stop();
  const pgweir = await site.startRouter();
  const written = pgweir.app().then((client) => client.value(WRITE));
  await pgweir.waitForLog('writes have nowhere to go');
  await site.primary.start();
  expect(await written).toBe(`${site.primary.port}`);
  for (const standby of [site.first, site.second]) expect(await standby.value('SELECT pg_is_in_recovery()')).toBe(true);
});
