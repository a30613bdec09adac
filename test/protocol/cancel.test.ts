import { describe, expect, test } from 'vitest';
import {
  closeGate,
  differential,
  errorOf,
  msg,
  type Pgweir,
  startCluster,
  startPgweir,
  startRelay,
  statusOf,
  typesOf,
  waitFor,
} from '../harness/index.ts';
import { FRESH_TABLE, inEachMode, MODES } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const INSERT = "INSERT INTO t VALUES (4, 'four')";

const oneIsQueued = (pgweir: Pgweir) =>
  waitFor(async () => (await pgweir.console('SHOW POOLS')).some(({ cl_waiting }) => cl_waiting === '1'));

/** From PostgreSQL 19 it names the lock, and each gate has another. */
const WITHOUT_CONTEXT = { ignoreFields: 'W' };

inEachMode(cluster, ({ pgweir, expectRelease }) => {
  test('a running query is cancelled on a full pool, and the cancel gets no reply', async () => {
    const replies = await differential(
      pgweir,
      async (client, another) => {
        const gate = await closeGate(primary);
        const running = client.query(gate.sql);
        await gate.waiting();
        expect(await client.cancel()).toEqual([]);
        const replies = await running;
        expect(await client.value('SELECT 1')).toBe('1');
        await expectRelease(client, another);
        return replies;
      },
      WITHOUT_CONTEXT,
    );
    expect(errorOf(replies)?.code).toBe('57014');
  });

  test('a cancel fails one group of a pipeline, and the next one runs', async () => {
    const replies = await differential(
      pgweir,
      async (client) => {
        const gate = await closeGate(primary);
        client.send(msg.run(gate.sql), msg.sync(), msg.run('SELECT 1'), msg.sync());
        await gate.waiting();
        await client.cancel();
        return client.readUntil('Z', 2);
      },
      WITHOUT_CONTEXT,
    );
    expect(typesOf(replies)).toBe('12EZ12DCZ');
  });

  test('a cancel with the wrong secret does nothing', async () => {
    const replies = await differential(pgweir, async (client) => {
      const gate = await closeGate(primary);
      const running = client.query(gate.sql);
      await gate.waiting();
      const key = Buffer.from(client.key);
      key.writeUInt8(key.readUInt8(5) ^ 0x10, 5);
      expect(await client.cancel(client.address, key)).toEqual([]);
      await gate.open();
      return running;
    });
    expect(typesOf(replies)).toBe('TDCZ');
  });

  test.for([
    ['a simple query', msg.query(INSERT)],
    ['an extended group', Buffer.concat([msg.run(INSERT), msg.sync()])],
  ] as const)('%s that is cancelled in the queue fails at once and never runs', async ([, bytes]) => {
    await primary.sql(FRESH_TABLE);
    const [holder, queued] = [await pgweir.connect(), await pgweir.connect()];
    await holder.query('BEGIN; SELECT 1');
    const waiting = queued.exchange(bytes);
    await oneIsQueued(pgweir);
    await queued.cancel();

    const replies = await waiting;
    expect([typesOf(replies), errorOf(replies)?.code, statusOf(replies)]).toEqual(['EZ', '57014', 'I']);
    await holder.end();
    expect(await queued.value('SELECT count(*) FROM t')).toBe('3');
  });

  test('a client that vanishes has its query cancelled and its transaction rolled back', async () => {
    await primary.sql(FRESH_TABLE);
    const gate = await closeGate(primary);
    for (let client = 0; client < 3; client++) {
      const doomed = await pgweir.connect();
      doomed.send(msg.query(`BEGIN; ${INSERT}; ${gate.sql}`));
      await gate.waiting(1);
      doomed.destroy();
      await gate.waiting(0);
    }
    expect(await (await pgweir.connect()).value('SELECT count(*) FROM t')).toBe('3');
    expect(await primary.value('SELECT count(*) FROM pg_stat_activity WHERE backend_xid IS NOT NULL')).toBe('0');
  });

  test('a client that vanishes in the queue never has its query run', async () => {
    await primary.sql(FRESH_TABLE);
    const [holder, queued] = [await pgweir.connect(), await pgweir.connect()];
    await holder.query('BEGIN; SELECT 1');
    queued.send(msg.query(INSERT));
    await oneIsQueued(pgweir);
    queued.destroy();
    await waitFor(async () => (await pgweir.console('SHOW POOLS')).every(({ cl_waiting }) => cl_waiting === '0'));
    await holder.end();
    expect(await (await pgweir.connect()).value('SELECT count(*) FROM t')).toBe('3');
  });
});

describe.each(MODES)('with a slow way to the server, in %s mode', (mode) => {
  async function start() {
    const relay = await startRelay(primary);
    const pgweir = await startPgweir({ server: relay, settings: { pool_mode: mode, default_pool_size: 1 } });
    const [first, next] = [await pgweir.connect(), await pgweir.connect()];
    const gate = await closeGate(primary);
    const running = first.query(gate.sql);
    await gate.waiting();
    relay.stall('new');
    const before = relay.accepted;
    const cancelIsOnItsWay = () => waitFor(() => relay.accepted > before);
    return { relay, pgweir, first, next, gate, running, cancelIsOnItsWay };
  }

  test('a cancel that is overtaken by the end of its query does not hit the next borrower', async () => {
    const { relay, pgweir, first, next, gate, running, cancelIsOnItsWay } = await start();
    let cancelHasClosed = false;
    const cancel = first.cancel().then(() => {
      cancelHasClosed = true;
    });
    await cancelIsOnItsWay();
    await gate.open();
    expect(errorOf(await running)).toBeUndefined();
    if (mode === 'session') await first.end();

    const nextGate = await closeGate(primary);
    const innocent = next.query(nextGate.sql);
    await oneIsQueued(pgweir);
    expect(cancelHasClosed).toBe(false);
    relay.resume();
    await cancel;
    await nextGate.waiting();
    await nextGate.open();
    expect(typesOf(await innocent)).toBe('TDCZ');
  });

  test("a vanished client's backend counts against the pool until its query has ended", async () => {
    const { relay, pgweir, first, next, gate, running, cancelIsOnItsWay } = await start();
    first.destroy();
    await expect(running).rejects.toThrow('closed');
    await cancelIsOnItsWay();
    const opened = relay.accepted;

    const served = next.value('SELECT 1');
    await oneIsQueued(pgweir);
    expect(relay.accepted).toBe(opened);
    relay.resume();
    expect(await served).toBe('1');
    await gate.waiting(0);
  });
});

test("an idle client's cancel does not reach the query that now runs on its last backend", async () => {
  const pgweir = await startPgweir({ cluster, settings: { pool_mode: 'transaction', default_pool_size: 1 } });
  const [idle, busy] = [await pgweir.connect(), await pgweir.connect()];
  await idle.query('SELECT 1');
  const gate = await closeGate(primary);
  const running = busy.query(gate.sql);
  await gate.waiting();
  await idle.cancel();
  await gate.open();
  expect(typesOf(await running)).toBe('TDCZ');
  expect(await idle.value('SELECT 2')).toBe('2');
});

test('a cancel gets through when max_client_conn is reached', async () => {
  const pgweir = await startPgweir({ cluster, settings: { max_client_conn: 1 } });
  const client = await pgweir.connect();
  const gate = await closeGate(primary);
  const running = client.query(gate.sql);
  await gate.waiting();
  await client.cancel();
  expect(errorOf(await running)?.code).toBe('57014');
});
