import { beforeEach, expect, test } from 'vitest';
import {
  type Client,
  comparable,
  connect,
  errorOf,
  msg,
  rowsOf,
  startCluster,
  startPgweir,
  statusOf,
  tagsOf,
  waitFor,
} from '../harness/index.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql(`
  CREATE TABLE t (id int PRIMARY KEY, v text);
  CREATE TABLE locked (id int PRIMARY KEY);
  INSERT INTO locked VALUES (1)`);
beforeEach(async () => {
  await primary.sql("TRUNCATE t; INSERT INTO t SELECT n, 'v' || n FROM generate_series(1, 20) n");
});

const byId = (id: number) => `SELECT v FROM t WHERE id = ${id}`;
const ON_LOCKED = 'SELECT id FROM locked WHERE id = 1';

/** A pool of three, one of whose backends is held throughout, so that reads always have company. */
async function startBusy(settings = {}) {
  const pgweir = await startPgweir({
    cluster,
    settings: { pool_mode: 'transaction', default_pool_size: 3, ...settings },
  });
  const hold = async () => {
    const holder = await pgweir.connect();
    await holder.rows('BEGIN; SELECT 1');
    return holder;
  };
  await hold();
  const batched = async () => (await pgweir.console('SHOW QUERIES')).reduce((sum, row) => sum + Number(row.batched), 0);
  const inLine = (count: number) =>
    waitFor(async () => (await pgweir.console('SHOW POOLS')).some((row) => Number(row.cl_waiting) === count));

  return {
    pgweir,
    hold,
    batched,
    inLine,
    clients: (count: number) => Promise.all(Array.from({ length: count }, () => pgweir.connect())),
    /** Runs a read until it is known to be short, and rides in a batch. */
    async qualify(client: Client, ...request: Buffer[]) {
      const before = await batched();
      await waitFor(async () => {
        for (let run = 0; run < 20; run++) await client.exchange(...request);
        return (await batched()) > before;
      });
    },
    /** Puts the requests in line in this order while the pool is full, and then frees `free` backends. */
    async together(requests: [Client, ...Buffer[]][], free = 1) {
      const holders = [await hold(), await hold()];
      for (const [index, [client, ...bytes]] of requests.entries()) {
        client.send(...bytes);
        await inLine(index + 1);
      }
      for (const holder of holders.slice(0, free)) await holder.rows('COMMIT');
    },
  };
}

async function lockTable() {
  const locker = await connect(primary);
  await locker.rows('BEGIN; LOCK locked');
  return locker;
}

const extended = (id: number) => [
  msg.parse('SELECT v FROM t WHERE id = $1'),
  msg.bind({ values: [id] }),
  msg.describe('P'),
  msg.execute(),
  msg.sync(),
];

test.each([
  ['simple', (id: number) => [msg.query(byId(id))]],
  ['extended', extended],
  ['prepared', (id: number) => [msg.bind({ statement: 's', values: [id] }), msg.execute(), msg.sync()]],
])('each of several %s reads in one batch gets the bytes that PostgreSQL sends', async (_, request) => {
  const busy = await startBusy();
  const clients = await busy.clients(4);
  const direct = await connect(primary);
  for (const client of [...clients, direct])
    await client.exchange(msg.parse('SELECT v FROM t WHERE id = $1', 's'), msg.sync());
  await busy.qualify(clients[0], ...request(1));
  const before = await busy.batched();

  await busy.together(clients.map((client, index) => [client, ...request(index + 1)]));
  for (const [index, client] of clients.entries()) {
    expect(comparable(await client.readUntil('Z'))).toEqual(comparable(await direct.exchange(...request(index + 1))));
  }
  expect(await busy.batched()).toBeGreaterThan(before);
});

test("one read's error is its own, and the unnamed statement of each client survives", async () => {
  const busy = await startBusy();
  const [a, b, c] = await busy.clients(3);
  const divide = (by: number) => [msg.run('SELECT 6 / $1::int', [by]), msg.sync()];
  await busy.qualify(a, ...divide(1));
  await busy.together([
    [a, ...divide(2)],
    [b, ...divide(0)],
    [c, ...divide(3)],
  ]);
  expect(rowsOf(await a.readUntil('Z'))).toEqual([['3']]);
  expect(errorOf(await b.readUntil('Z'))?.code).toBe('22012');
  expect(rowsOf(await c.readUntil('Z'))).toEqual([['2']]);
  expect(rowsOf(await b.exchange(msg.bind({ values: [6] }), msg.execute(), msg.sync()))).toEqual([['1']]);
});

test('clients with different settings each get their own', async () => {
  const busy = await startBusy();
  const [a, b] = await busy.clients(2);
  await a.rows("SET timezone = 'Asia/Tokyo'");
  await b.rows("SET timezone = 'UTC'");
  const read = msg.query("SELECT timestamptz '2020-01-01 00:00+00'");
  await busy.qualify(a, read);
  await busy.together([
    [a, read],
    [b, read],
  ]);
  expect(rowsOf(await a.readUntil('Z'))).toEqual([['2020-01-01 09:00:00+09']]);
  expect(rowsOf(await b.readUntil('Z'))).toEqual([['2020-01-01 00:00:00+00']]);
});

test('reads behind one that waits for a lock are answered elsewhere, once', async () => {
  const busy = await startBusy();
  const [blocked, behind] = await busy.clients(2);
  await busy.qualify(blocked, msg.query(ON_LOCKED));
  await busy.qualify(behind, msg.query(byId(1)));
  const locker = await lockTable();

  await busy.together(
    [
      [blocked, msg.query(ON_LOCKED)],
      [behind, msg.query(byId(2))],
    ],
    2,
  );
  expect(rowsOf(await behind.readUntil('Z'))).toEqual([['v2']]);
  await locker.rows('COMMIT');
  expect(rowsOf(await blocked.readUntil('Z'))).toEqual([['1']]);
  expect(await behind.value(byId(3))).toBe('v3');
  expect(await behind.end()).toEqual([]);
});

test('a cancel ends only its own read, and the backend that was stuck on it', async () => {
  const busy = await startBusy();
  const [blocked, behind] = await busy.clients(2);
  await busy.qualify(blocked, msg.query(ON_LOCKED));
  await busy.qualify(behind, msg.query(byId(1)));
  await lockTable();

  await busy.together([
    [blocked, msg.query(ON_LOCKED)],
    [behind, msg.query(byId(2))],
  ]);
  await primary.until("SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
  await blocked.cancel();
  expect(errorOf(await blocked.readUntil('Z'))?.code).toBe('57014');
  expect(rowsOf(await behind.readUntil('Z'))).toEqual([['v2']]);
  await primary.until("SELECT count(*) = 0 FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
});

test('a read that is cancelled or abandoned in line leaves the rest of its batch alone', async () => {
  const busy = await startBusy();
  const [cancelled, gone, staying] = await busy.clients(3);
  await busy.qualify(staying, msg.query(byId(1)));
  const holders = [await busy.hold(), await busy.hold()];
  for (const [index, client] of [cancelled, gone, staying].entries()) client.send(msg.query(byId(index + 1)));
  await busy.inLine(3);
  await cancelled.cancel();
  gone.destroy();
  expect(errorOf(await cancelled.readUntil('Z'))?.code).toBe('57014');
  await holders[0].rows('COMMIT');
  expect(rowsOf(await staying.readUntil('Z'))).toEqual([['v3']]);
});

test('a result that turns out large arrives whole, and so does the read behind it', async () => {
  const busy = await startBusy();
  const [large, behind] = await busy.clients(2);
  await busy.qualify(large, msg.query(byId(1)));
  await primary.sql("UPDATE t SET v = repeat('x', 3000000) WHERE id = 5");
  await busy.together([
    [large, msg.query(byId(5))],
    [behind, msg.query(byId(2))],
  ]);
  expect(rowsOf(await large.readUntil('Z'))[0]?.[0]).toHaveLength(3_000_000);
  expect(rowsOf(await behind.readUntil('Z'))).toEqual([['v2']]);
});

test('writes, volatile reads and reads with read_batching off never share a backend', async () => {
  const [on, off] = [await startBusy(), await startBusy({ read_batching: 0 })];
  const [client, other] = [await on.pgweir.connect(), await off.pgweir.connect()];
  for (let run = 0; run < 100; run++) {
    await client.rows("UPDATE t SET v = 'w' WHERE id = 1");
    await client.rows('SELECT random()');
    await other.rows(byId(1));
  }
  expect([await on.batched(), await off.batched()]).toEqual([0, 0]);
});

test('a lone BEGIN is answered while others are in line, and its transaction is real', async () => {
  const busy = await startBusy();
  const [waiter, client] = await busy.clients(2);
  await client.rows('BEGIN');
  await client.rows('ROLLBACK');
  const holders = [await busy.hold(), await busy.hold()];
  waiter.send(msg.query('SELECT random()'));
  await busy.inLine(1);

  const begun = await client.query('BEGIN');
  expect([tagsOf(begun), statusOf(begun)]).toEqual([['BEGIN'], 'T']);
  client.send(msg.query("UPDATE t SET v = 'new' WHERE id = 1"));
  await holders[0].rows('COMMIT');
  expect(statusOf(await client.readUntil('Z'))).toBe('T');
  await client.rows('ROLLBACK');
  expect(await primary.value(byId(1))).toBe('v1');
});

/** A full pool with `waiter` in line, so that the BEGIN of `client` has been answered without a backend. */
async function withHeldBegin() {
  const busy = await startBusy();
  const [waiter, client] = await busy.clients(2);
  await client.rows('BEGIN');
  await client.rows('ROLLBACK');
  const holders = [await busy.hold(), await busy.hold()];
  waiter.send(msg.query('SELECT random()'));
  await busy.inLine(1);
  await client.rows('BEGIN');
  return { busy, waiter, client, holders };
}

test('cancelling the first statement after a held BEGIN fails that transaction', async () => {
  const { busy, client, holders } = await withHeldBegin();
  client.send(msg.query("UPDATE t SET v = 'new' WHERE id = 1"));
  await busy.inLine(2);
  const replies = client.readUntil('Z');
  let answered = false;
  void replies.then(() => {
    answered = true;
  });
  // The BEGIN alone may be what is in line, and a cancel then finds nothing to stop.
  await waitFor(async () => (await client.cancel()) && answered);
  expect([errorOf(await replies)?.code, statusOf(await replies)]).toEqual(['57014', 'E']);

  await holders[0].rows('COMMIT');
  expect(errorOf(await client.query('SELECT 1'))?.code).toBe('25P02');
  expect(tagsOf(await client.query('COMMIT'))).toEqual(['ROLLBACK']);
  expect(await primary.value(byId(1))).toBe('v1');
});

test('a client that is slow to Sync after such a cancel is still answered afterwards', async () => {
  const { busy, waiter, client, holders } = await withHeldBegin();
  client.send(msg.parse(byId(1)), msg.flush());
  await busy.inLine(2);
  let failed = false;
  void client.readUntil('E').then(() => {
    failed = true;
  });
  await waitFor(async () => (await client.cancel()) && failed);

  await holders[0].rows('COMMIT');
  // Longer than a BEGIN is held for a client that has paused.
  await waiter.readUntil('Z');
  await primary.sql('SELECT pg_sleep(0.3)');
  expect(statusOf(await client.exchange(msg.sync()))).toBe('E');
  await client.rows('ROLLBACK');
  expect(await client.value(byId(1))).toBe('v1');
});

test('a read in line is looked at anew if definitions change before its batch leaves', async () => {
  const define = (body: string) =>
    `CREATE OR REPLACE FUNCTION shifty() RETURNS text LANGUAGE sql STABLE AS $$ SELECT ${body} $$`;
  await primary.sql(define("'plain'::text"));
  const busy = await startBusy();
  const [reader, other] = await busy.clients(2);
  await busy.qualify(reader, msg.query('SELECT shifty()'));
  const [definer] = [await busy.hold(), await busy.hold()];
  await definer.rows(define("set_config('work_mem', '77MB', false)"));
  reader.send(msg.query('SELECT shifty()'));
  await busy.inLine(1);
  await definer.rows('COMMIT');
  expect(rowsOf(await reader.readUntil('Z'))).toEqual([['77MB']]);
  expect([await other.value('SHOW work_mem'), await reader.value('SHOW work_mem')]).toEqual(['4MB', '77MB']);
});

/** Each read has a text of its own, so that it misses. */
async function startMissing() {
  const busy = await startBusy({ result_cache: 1, result_cache_follow: 'off', default_pool_size: 5 });
  // With backends idle, a read that leaves its batch gets one at once.
  for (const holder of [await busy.hold(), await busy.hold(), await busy.hold()]) await holder.rows('COMMIT');
  const client = await busy.pgweir.connect();
  let last = 0;
  const miss = () => `SELECT id FROM locked WHERE id > -${++last}`;
  const pids = "SELECT count(*)::int FROM pg_locks WHERE relation = 'locked'::regclass";
  await waitFor(async () => {
    const before = await busy.batched();
    await client.rows('BEGIN');
    expect(await client.value(miss())).toBe('1');
    const apart = (await busy.batched()) > before && (await primary.value(pids)) === 0;
    expect(tagsOf(await client.query('COMMIT'))).toEqual(['COMMIT']);
    return apart;
  });
  return { ...busy, client, miss };
}

test('a miss in a held transaction joins a batch, and its error fails that transaction', async () => {
  const { client, batched } = await startMissing();
  const divide = (by: number, n: number) => `SELECT ${n} / (id - ${by}) FROM locked`;
  let n = 0;
  await waitFor(async () => {
    for (let run = 0; run < 4; run++) await client.rows(divide(0, ++n));
    const before = await batched();
    await client.rows('BEGIN');
    const replies = await client.query(divide(1, n));
    expect([errorOf(replies)?.code, statusOf(replies)]).toEqual(['22012', 'E']);
    expect(errorOf(await client.query(byId(1)))?.code).toBe('25P02');
    expect(tagsOf(await client.query('COMMIT'))).toEqual(['ROLLBACK']);
    return (await batched()) > before;
  });
});

test.each(['in a batch', "for another client's run"])(
  'a transaction begins while its first miss waits %s',
  async (how) => {
    const { pgweir, client, miss } = await startMissing();
    const locker = await connect(primary);
    await locker.rows('BEGIN; LOCK locked');
    const read = miss();
    const blocked = "FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
    if (how !== 'in a batch') {
      (await pgweir.connect()).send(msg.query(read));
      await primary.until(`SELECT count(*) = 1 ${blocked}`);
    }
    await client.rows('BEGIN');
    client.send(msg.query(read));
    await primary.until(`SELECT count(*) = 1 ${blocked} AND xact_start < query_start`);
    const released = await locker.value('SELECT clock_timestamp()');
    await locker.rows('COMMIT');
    expect(rowsOf(await client.readUntil('Z'))).toEqual([['1']]);
    expect(await client.value(`SELECT now() < '${released}'`)).toBe('t');
    expect(statusOf(await client.query("INSERT INTO t VALUES (0, 'undone')"))).toBe('T');
    await client.rows('ROLLBACK');
    expect(await primary.sql('SELECT FROM t WHERE id = 0')).toEqual([]);
  },
);
