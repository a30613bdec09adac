import { beforeEach, expect, test } from 'vitest';
import { cleanUpLater, connect, errorOf, msg, rowsOf, startCluster, statusOf, waitFor } from '../harness/index.ts';
import { GATE, READ, RESET, startCaching, WRITE, waitingAtGate } from './caching.ts';

const cluster = await startCluster({ standbys: 1 });
const { primary } = cluster;
const pgweir = await startCaching({ cluster });
beforeEach(async () => void (await (await pgweir.connect()).rows(RESET + GATE)));

const SLOW_READ = 'SELECT v FROM t WHERE id = 1 AND gate(id)';
const STALE_HIT = { result: 'old', hit: true };
const three = async () => [await pgweir.connect(), await pgweir.connect(), await pgweir.connect()] as const;

async function closeGate() {
  const keeper = await connect(primary);
  await keeper.rows('SELECT pg_advisory_lock(1)');
  return () => keeper.end();
}

test.each([
  ['COMMIT', 'new'],
  ['COMMIT AND CHAIN', 'new'],
  ['ROLLBACK', 'old'],
])('a writer sees its change at once, and after %s others see the %s row', async (end, value) => {
  const [a, b] = await three();
  expect(await pgweir.cached(a, READ)).toBe('old');
  await a.rows('BEGIN');
  await a.rows(WRITE);
  expect([await a.value(READ), await a.value(READ), await pgweir.cached(b, READ)]).toEqual(['new', 'new', 'old']);
  await a.rows(end);
  expect([await b.value(READ), await a.value(READ)]).toEqual([value, value]);
});

test.each([
  'BEGIN ISOLATION LEVEL REPEATABLE READ',
  'BEGIN; SET TRANSACTION ISOLATION LEVEL SERIALIZABLE',
  "SET default_transaction_isolation = 'repeatable read'; COMMIT; BEGIN",
])('after %s a snapshot is neither served from the cache nor stored in it', async (begin) => {
  const [a, b, c] = await three();
  await pgweir.cached(b, READ);
  await a.rows(begin);
  expect(await a.value(READ)).toBe('old');
  await b.rows(WRITE);
  expect([await a.value(READ), await c.value(READ)]).toEqual(['old', 'new']);
  expect([await pgweir.cached(b, READ), await a.value(READ)]).toEqual(['new', 'old']);
  await a.rows('COMMIT');
  expect(await c.value(READ)).toBe('new');
});

test('a read in a transaction reports that transaction, failed or not', async () => {
  const [client] = await three();
  await pgweir.cached(client, READ);
  await client.rows('BEGIN');
  expect(statusOf(await client.query(READ))).toBe('T');
  await client.query('SELECT 1 / 0');
  expect(errorOf(await client.query(READ))?.code).toBe('25P02');
});

test('a commit whose client has gone still outdates the entry', async () => {
  const [reader, writer] = await three();
  const open = await closeGate();
  await pgweir.cached(reader, READ);
  await writer.rows(`BEGIN; ${WRITE}`);
  writer.send(msg.query('COMMIT; SELECT gate(1)'));
  await primary.until(waitingAtGate(1));
  expect(await reader.value(READ)).toBe('new');
  writer.destroy();
  await open();
  expect(await pgweir.cached(reader, READ)).toBe('new');
});

test('a slow read cannot put old rows back', async () => {
  const [slow, writer, reader] = await three();
  await pgweir.cached(reader, SLOW_READ);
  await writer.rows("UPDATE t SET v = 'old'");
  const open = await closeGate();
  const slowRead = slow.value(SLOW_READ);
  await primary.until(waitingAtGate(1));
  await writer.rows(WRITE);
  await open();
  expect([await slowRead, await reader.value(SLOW_READ)]).toEqual(['old', 'new']);
});

test('concurrent misses of one key run once', async () => {
  const clients = await Promise.all(Array.from({ length: 10 }, () => pgweir.connect()));
  const [writer] = await three();
  await pgweir.cached(writer, SLOW_READ);
  await writer.rows(WRITE);
  const [open, misses] = [await closeGate(), await pgweir.figure('misses')];
  const reads = Promise.all(clients.map((client) => client.value(SLOW_READ)));
  await primary.until(waitingAtGate(1));
  await open();
  expect(new Set(await reads)).toEqual(new Set(['new']));
  expect(await pgweir.figure('misses')).toBe(misses + 1);
});

test('a read that starts after a write does not share the answer of one that started before', async () => {
  const [early, writer, late] = await three();
  const open = await closeGate();
  const earlyRead = early.value(SLOW_READ);
  await primary.until(waitingAtGate(1));
  await writer.rows(WRITE);
  const lateRead = late.value(SLOW_READ);
  await primary.until(waitingAtGate(2));
  await open();
  expect([await earlyRead, await lateRead, await pgweir.cached(early, SLOW_READ)]).toEqual(['old', 'new', 'new']);
});

test.each(['is cancelled', 'loses its client'])('those who wait on a read that %s get their answer', async (fate) => {
  const [first, second, third] = await three();
  const open = await closeGate();
  first.send(msg.query(SLOW_READ));
  await primary.until(waitingAtGate(1));
  const reads = Promise.all([second.value(SLOW_READ), third.value(SLOW_READ)]);
  if (fate === 'is cancelled') await first.cancel();
  else first.destroy();
  await open();
  expect(await reads).toEqual(['old', 'old']);
});

test('a client that waits on another’s read can cancel, and only its own query ends', async () => {
  const [first, second] = await three();
  const open = await closeGate();
  const firstRead = first.query(SLOW_READ);
  await primary.until(waitingAtGate(1));
  let ended = false;
  const secondRead = second.query(SLOW_READ).finally(() => {
    ended = true;
  });
  await waitFor(async () => {
    await second.cancel();
    return ended;
  }, 5000);
  await open();
  expect([errorOf(await secondRead)?.code, rowsOf(await firstRead)]).toEqual(['57014', [['old']]]);
});

test.each(['eventual', 'session', 'instance'])(
  'under %s consistency a lagging replica cannot put old rows back',
  async (consistency) => {
    const [standby = primary] = cluster.standbys;
    await standby.catchUp(primary);
    const databases = { postgres: { replicas: `${standby.host}:${standby.port}` } };
    const routed = await startCaching({ cluster, databases, settings: { read_consistency: consistency } });
    const [writer, reader] = [await routed.connect(), await routed.connect()];
    await waitFor(async () => (await reader.value('/* pgweir: replica */ SELECT pg_is_in_recovery()')) === 't');
    expect(await routed.cached(reader, READ)).toBe('old');
    await standby.pauseReplay();
    cleanUpLater(() => standby.resumeReplay());
    await writer.rows(WRITE);
    for (let i = 0; i < 5; i++) expect(await routed.observe(() => reader.value(READ))).not.toEqual(STALE_HIT);
    await standby.resumeReplay();
    await standby.catchUp(primary);
    expect(await routed.cached(reader, READ)).toBe('new');
  },
);
