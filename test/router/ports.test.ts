import { describe, expect, test } from 'vitest';
import {
  type Address,
  connect,
  errorOf,
  freePort,
  msg,
  needTool,
  parametersOf,
  runTool,
  startRelay,
  typesOf,
  waitFor,
} from '../harness/index.ts';
import { type RouterOptions, startSite, WHERE } from './site.ts';

const site = await startSite();
const { primary, where } = site;

async function startPorts(pool_mode: string, nodes?: RouterOptions['nodes']) {
  const readOnly = { host: '127.0.0.1', port: await freePort() };
  const pgweir = await site.startRouter({
    settings: { pool_mode, read_only_port: readOnly.port },
    ...(nodes && { nodes }),
  });
  const reader = () => connect(readOnly, { user: 'app' });
  if (nodes === undefined) await waitFor(async () => (await where(await reader())) === 'replica');
  return { pgweir, readOnly, reader };
}

describe.each(['transaction', 'session'])('in %s mode', (mode) => {
  test('the read-only port reads from replicas and refuses writes', async () => {
    const client = await (await startPorts(mode)).reader();
    await client.rows('BEGIN');
    expect(await where(client)).toBe('replica');
    await client.rows('COMMIT');
    expect(errorOf(await client.query("UPDATE t SET v = 'x'"))?.code).toBe('25006');
  });

  test('with no replica up, the read-only port reads from the primary and still refuses writes', async () => {
    const { pgweir, reader } = await startPorts(mode, [primary, { host: '127.0.0.1', port: await freePort() }]);
    const client = await reader();
    expect(await where(client)).toBe('primary');
    expect(errorOf(await client.query("UPDATE t SET v = 'x'"))?.code).toBe('25006');
    await client.query('RESET ALL');
    expect(errorOf(await client.query("UPDATE t SET v = 'x'"))?.code).toBe('25006');
    await client.end();
    expect(await (await pgweir.app()).value('SHOW transaction_read_only')).toBe('off');
  });

  test('the main port does not look like a standby, even when a replica was used first', async () => {
    const { pgweir } = await startPorts(mode);
    const client = await pgweir.app();
    expect(parametersOf(client.greeting)).toMatchObject({
      in_hot_standby: 'off',
      default_transaction_read_only: 'off',
    });
    expect(await where(client, "UPDATE t SET v = 'y' RETURNING inet_server_port()")).toBe('primary');
  });

  test('target_session_attrs tells the ports apart', async (context) => {
    const psql = needTool(context, 'psql');
    const { pgweir, readOnly } = await startPorts(mode);
    const accepts = (address: Address, wanted: string) =>
      runTool(psql, address, ['-Atc', 'SELECT 1', `user=app target_session_attrs=${wanted}`]).then(
        () => true,
        () => false,
      );
    const accepted = async (address: Address) => {
      const all = ['read-write', 'primary', 'read-only', 'standby'];
      const verdicts = await Promise.all(all.map((wanted) => accepts(address, wanted)));
      return all.filter((_, i) => verdicts[i]);
    };
    expect(await accepted(pgweir)).toEqual(['read-write', 'primary']);
    expect(await accepted(readOnly)).toEqual(['read-only', 'standby']);
  });
});

test('in session mode the port picks the node for the whole session', async () => {
  const { pgweir, reader } = await startPorts('session');
  expect(await site.servers(await pgweir.app())).toEqual(['primary']);
  expect(await site.servers(await reader())).toEqual([expect.stringMatching(/^standby/)]);
});

test('the read-only port sees what the main port has written', async () => {
  const { pgweir, reader } = await startPorts('transaction');
  const client = await reader();
  await site.untilServedBy(client, undefined, WHERE);
  await site.pause(site.first, site.second);
  await (await pgweir.app()).rows("INSERT INTO t VALUES (9, 'new')");
  expect(await client.value('SELECT v FROM t WHERE id = 9')).toBe('new');
});

test('a plain BEGIN on the read-only port may write once the client has changed the default', async () => {
  const client = await (await startPorts('transaction')).reader();
  for (const sql of ['SET default_transaction_read_only = off', 'BEGIN', WHERE]) await client.rows(sql);
  expect(await client.value("INSERT INTO t VALUES (10, 'ten') RETURNING v")).toBe('ten');
  await client.rows('ROLLBACK');
});

test.for([
  ['that a replica refused', 'SELECT nothing FROM t'],
  ['that asks for the primary', '/* pgweir: primary */ SELECT v FROM t'],
] as const)('with no primary, a read %s waits for one', async ([, sql]) => {
  const relay = await startRelay(primary);
  const { pgweir, reader } = await startPorts('transaction', [relay, site.first]);
  const client = await reader();
  await site.untilServedBy(client, [site.first]);
  await client.rows("SET pgweir.read_consistency = 'eventual'");
  await client.query(sql);
  await pgweir.console('SET query_wait_timeout = 0.3');
  relay.target = { host: '127.0.0.1', port: await freePort() };
  relay.reset();
  await waitFor(async () => (await pgweir.console('SHOW NODES')).every(({ role }) => role !== 'primary'));
  expect(errorOf(await client.query(sql))?.message).toContain('primary');
});

test.for(['', 'named'])('a finished portal "%s" is still there for the next request', async (portal) => {
  const client = await (await startPorts('transaction')).reader();
  await client.rows('BEGIN');
  expect(await where(client)).toBe('replica');
  await client.exchange(msg.parse(WHERE), msg.bind({ portal }), msg.execute(portal), msg.sync());
  if (portal !== '') await client.rows(`/* pgweir: primary */ ${WHERE}`);
  expect(typesOf(await client.exchange(msg.describe('P', portal), msg.execute(portal), msg.sync()))).toBe('TCZ');
});
