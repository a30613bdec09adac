import { describe, expect, test } from 'vitest';
import { type Client, connect, differential, errorOf, frame, int32, msg } from '../harness/index.ts';
import { BY_CUSTOMER, CHEAP, COSTLY, codeOf, MODES, openShop, outcomes } from './shop.ts';

// A differential script uses one database name on both sides, so here the user picks the mode.
const users = Object.fromEntries(MODES.map((mode) => [`in_${mode}`, { pool_mode: mode }]));
const { primary, pgweir } = await openShop(
  { databases: { postgres: {} }, users: { ...users, hasty: { query_timeout: 0.3 } } },
  [...Object.keys(users), 'hasty'],
);
await primary.sql('CREATE TABLE secret (n int); REVOKE ALL ON secret FROM PUBLIC');

const FAULTY = [
  'SELECT nothing FROM orders',
  "/* é€ */ ; SELECT 'ü', * FROM nowhere",
  "SELECT note FROM orders WHERE id = 'seven'",
  'SELECT 1 / 0',
  'SELECT 1 / (id - 7) FROM orders WHERE id = 7',
  'SELECT * FROM secret',
  'SELECT FROM WHERE',
  "INSERT INTO orders VALUES (7, 0, 'again')",
  'UPDATE orders SET nothing = 1',
  `SELECT 1 AS ${'long'.repeat(20)}`,
];
/** These are analysed when they run, and not when they are parsed. */
const FAULTY_INSIDE = [
  "COPY ( SELECT 'é', nothing FROM orders) TO STDOUT",
  'EXPLAIN (ANALYZE, VERBOSE) SELECT nothing',
  'CREATE TABLE made AS SELECT nothing',
  'CREATE TABLE orders AS SELECT 1',
  'CREATE TABLE IF NOT EXISTS orders AS SELECT 1',
  'DECLARE c CURSOR WITH HOLD FOR SELECT nothing',
  'EXECUTE nothing(1)',
  'INSERT INTO secret VALUES (1)',
  'SELECT $1',
  'SELECT note FROM orders WHERE id = $1',
];

async function lockOrders() {
  const locker = await connect(primary);
  await locker.rows('BEGIN; LOCK orders');
  return { release: () => locker.rows('COMMIT') };
}
const untilWaiting = (count: number) =>
  primary.until(`SELECT count(*) = ${count} FROM pg_locks WHERE relation = 'orders'::regclass AND NOT granted`);

describe.each(MODES)('in %s mode', (mode) => {
  const login = { user: `in_${mode}` };
  const same = (script: (client: Client) => Promise<unknown>, before?: string) =>
    differential(pgweir, script, { login, before });
  let serial = 100;
  /** No verdict is known for it. */
  const unseen = () => BY_CUSTOMER.replace('$1', `${++serial}0`);

  test('errors, notices and positions of simple queries are those of the server', async () => {
    await same((client) => outcomes(client, ...FAULTY, ...FAULTY_INSIDE, ...FAULTY));
  });

  test('they are so in a string of statements', async () => {
    const strings = [...FAULTY, ...FAULTY_INSIDE].flatMap((sql) => [
      `SELECT 'é'; ${sql}; SELECT 2`,
      `${sql}; SELECT 2`,
    ]);
    await same((client) => outcomes(client, ...strings, "SELECT 1; SELECT 'open", 'SELECT 1; VACUUM marks'));
  });

  test('they are so in the extended protocol', async () => {
    await same(async (client) => {
      for (const sql of FAULTY) await client.exchange(msg.run(sql), msg.run(CHEAP), msg.sync());
    });
  });

  test('an error that the server gives at Execute is the same, though it comes a message sooner', async () => {
    const [direct, proxied] = [await connect(primary, login), await pgweir.connect(login)];
    for (const sql of FAULTY_INSIDE) {
      const request = [msg.run(sql), msg.sync()];
      expect(errorOf(await proxied.exchange(...request)), sql).toEqual(errorOf(await direct.exchange(...request)));
    }
  });

  test('a faulty Bind gets the error of the server', async () => {
    await same(async (client) => {
      for (const statement of ['', 'named']) {
        const binds = [
          msg.bind({ statement }),
          msg.bind({ statement, values: [10, 20] }),
          msg.bind({ statement, values: ['ten'] }),
          msg.bind({ statement, portal: 'p', values: [Buffer.of(1)], formats: [1] }),
          msg.bind({ statement, values: [10], formats: [0, 0] }),
          msg.bind({ statement, values: [10], resultFormats: [0, 0] }),
          frame('B', `\0${statement}\0`, Buffer.of(0, 0, 0, 1), int32(50), 'short'),
        ];
        await client.exchange(msg.parse(BY_CUSTOMER, statement), msg.sync());
        for (const bind of binds) await client.exchange(bind, msg.execute(), msg.sync());
      }
    });
  });

  test('a check leaves the unnamed statement and open portals alone', async () => {
    await same(async (client) => {
      const open = [msg.parse('SELECT id FROM orders WHERE id < $1 ORDER BY id'), msg.bind({ values: [4] })];
      const other = [msg.parse(BY_CUSTOMER, 's'), msg.bind({ statement: 's', portal: 'p', values: [30] })];
      await client.exchange(...open, msg.execute('', 1), ...other, msg.execute('p'), msg.execute(), msg.sync());
      await client.exchange(msg.bind({ values: [3] }), msg.describe('P'), msg.execute(), msg.sync());
    });
  });

  test('a parameter keeps the type that it was given when its statement was prepared', async () => {
    await same(async (client) => {
      await client.exchange(msg.parse('SELECT 1 FROM grows WHERE n = $1', 's'), msg.sync());
      await primary.sql('ALTER TABLE grows ALTER n TYPE bigint');
      await client.exchange(msg.bind({ statement: 's', values: [int32(1)], formats: [1] }), msg.execute(), msg.sync());
    }, 'DROP TABLE IF EXISTS grows; CREATE TABLE grows (n int)');
  });

  test.skipIf(mode === 'statement')('a statement behind a failure gets the error of a failed transaction', async () => {
    await outcomes(await pgweir.connect(login), COSTLY, 'BEGIN', 'SELECT 1 / 0', 'ROLLBACK');
    await same(async (client) => {
      client.send(...['BEGIN', 'SELECT 1 / 0', COSTLY, 'SELECT max(id) FROM orders', 'ROLLBACK'].map(msg.query));
      await client.readUntil('Z', 5);
    });
  });

  test('a lock timeout during the check is that of the statement', async () => {
    const lock = await lockOrders();
    const sql = unseen();
    await same((client) =>
      outcomes(client, 'SET lock_timeout = 5', sql, `SELECT 'é'; ${sql}`, `SELECT 1; COPY (${sql}) TO STDOUT`),
    );
    await lock.release();
  });

  test('a cancel ends a check that waits for a lock, and the statement does not run', async () => {
    const client = await pgweir.connect(login);
    await client.exchange(msg.parse(BY_CUSTOMER, 's'), msg.sync());
    const bound = Buffer.concat([msg.bind({ statement: 's', values: [++serial] }), msg.execute(), msg.sync()]);
    const lock = await lockOrders();
    for (const request of [msg.query(unseen()), bound, msg.query(`${unseen()}; SELECT 1`)]) {
      const replies = client.exchange(request);
      await untilWaiting(1);
      await client.cancel();
      expect(errorOf(await replies)).toMatchObject({ code: '57014', message: expect.stringContaining('user request') });
      await untilWaiting(0);
    }
    await lock.release();
    expect(await client.value(CHEAP)).toBe('note 7');
  });

  test('a check that has waited for a lock still gives its verdict', async () => {
    const [cheap, costly] = [await pgweir.connect(login), await pgweir.connect(login)];
    const lock = await lockOrders();
    const replies = Promise.all([cheap.query(unseen()), costly.query(`${COSTLY} AND id <> ${serial}`)]);
    await untilWaiting(2);
    await lock.release();
    expect((await replies).map(codeOf)).toEqual(['ok', '54001']);
  });
});

test('query_timeout bounds a check that waits for a lock', async () => {
  const client = await pgweir.connect({ user: 'hasty' });
  await lockOrders();
  client.send(msg.query(BY_CUSTOMER.replace('$1', '5')));
  expect(errorOf(await client.readToEnd())?.message).toMatch(/query.timeout/);
});

describe('an error that quotes a long value', () => {
  const bindList = (client: Client, length: number) =>
    client.exchange(msg.run('SELECT * FROM orders WHERE id = ANY($1::int[])', ['é'.repeat(length)]), msg.sync());
  const login = { user: 'in_transaction' };

  test('arrives whole', async () => {
    const replies = await differential(pgweir, (client) => bindList(client, 60_000), { login });
    expect(errorOf(replies)?.code).toBe('22P02');
  });

  test('keeps the start of its message when it is too long to hold', async () => {
    const error = errorOf(await bindList(await pgweir.connect(login), 400_000));
    expect(error?.message).toMatch(/^malformed array literal: "/);
    expect(error?.message).not.toContain('\ufffd');
  });
});
