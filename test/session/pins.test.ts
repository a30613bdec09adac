import { describe, expect, test } from 'vitest';
import { errorOf, msg, type Pgweir, rowsOf, startCluster } from '../harness/index.ts';
import { codeOf, onTwoBackends, startPooler } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql(`
  CREATE SEQUENCE s;
  CREATE TABLE orders (id int GENERATED ALWAYS AS IDENTITY);
  CREATE FUNCTION run(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE $1; END $$`);
const pgweir = await startPooler(cluster, 2);

async function pinsOf(pooler: Pgweir) {
  return (await pooler.console('SHOW CLIENTS')).flatMap(({ pinned }) => pinned || []);
}

const PINS = [
  ['advisory lock', 'SELECT pg_advisory_lock(7)', 'SELECT pg_advisory_unlock(7)'],
  ['advisory lock', 'SELECT pg_advisory_lock_shared(1, 2)', 'SELECT pg_advisory_unlock_all()'],
  ['advisory lock', 'BEGIN; SELECT pg_advisory_lock(7); ROLLBACK', 'DISCARD ALL'],
  ['advisory lock', "SELECT run('SELECT pg_advisory_lock(7)')", "SELECT run('SELECT pg_advisory_unlock(7)')"],
  ['temporary object', 'CREATE TEMP TABLE scratch (id int)', 'DROP TABLE scratch'],
  ['temporary object', 'SELECT 1 AS id INTO TEMP scratch', 'DISCARD TEMP'],
  ['temporary object', 'CREATE TABLE pg_temp.scratch (id int)', 'DISCARD ALL'],
  ['temporary object', 'CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1', 'DROP FUNCTION pg_temp.f'],
  ['temporary object', 'DO $$ BEGIN CREATE TEMP SEQUENCE n; END $$', 'DO $$ BEGIN DROP SEQUENCE n; END $$'],
  ['held cursor', 'DECLARE c CURSOR WITH HOLD FOR SELECT 1', 'CLOSE c'],
  ['held cursor', "SELECT run('DECLARE c CURSOR WITH HOLD FOR SELECT 1')", 'CLOSE ALL'],
  ['prepared statement', "SELECT run('PREPARE inner_one AS SELECT 1')", 'DEALLOCATE inner_one'],
];

test.for(PINS)('the console shows "%s" after %s, until %s', async ([reason, take, free]) => {
  const client = await pgweir.connect();
  await client.rows(take);
  expect(await pinsOf(pgweir)).toEqual([reason]);
  await client.rows(free);
  expect(await pinsOf(pgweir)).toEqual([]);
});

test.for(PINS)('the backend is free again once the %s of %s is gone', ([, take, free]) =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await a.rows(take);
    await a.rows(free);
    expect(await b.value('SELECT 1')).toBe('1');
  }),
);

test.for([
  'SELECT pg_advisory_xact_lock(7)',
  'BEGIN; CREATE TEMP TABLE scratch (id int) ON COMMIT DROP; COMMIT',
  'BEGIN; CREATE TEMP TABLE scratch (id int); ROLLBACK',
  'BEGIN; DECLARE c CURSOR FOR SELECT 1; COMMIT',
  'BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT 1; ROLLBACK',
])('nothing is pinned by %s', (sql) =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await a.rows(sql);
    expect(await b.value('SELECT 1')).toBe('1');
  }),
);

test('advisory locks exclude other clients, and stack', async () => {
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  await a.rows('SELECT pg_advisory_lock(8), pg_advisory_lock(8)');
  for (let held = 2; held > 0; held--) {
    expect(await b.value('SELECT pg_try_advisory_lock(8)')).toBe('f');
    expect(await a.value('SELECT pg_advisory_unlock(8)')).toBe('t');
  }
  expect(await b.value('SELECT pg_try_advisory_xact_lock(8)')).toBe('t');
});

test('temporary tables and held cursors last for their client and are hidden from others', async () => {
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  await a.rows('CREATE TEMP TABLE mine AS SELECT generate_series(1, 3) AS id');
  await a.rows('DECLARE c CURSOR WITH HOLD FOR SELECT * FROM mine');
  expect(await a.value('FETCH c')).toBe('1');
  expect(await codeOf(b.query('FETCH c'))).toBe('34000');
  expect(await codeOf(b.query('SELECT * FROM mine'))).toBe('42P01');
  await a.rows('DROP TABLE mine');
  await b.rows('BEGIN');
  expect(await a.value('FETCH c')).toBe('2');
});

test.for(['end', 'destroy'] as const)('a client leaves nothing behind after %s()', async (leave) => {
  const pooler = await startPooler(cluster, 1);
  const [a, b] = [await pooler.connect(), await pooler.connect()];
  await a.rows('SELECT pg_advisory_lock(9); CREATE TEMP TABLE mine (); DECLARE c CURSOR WITH HOLD FOR SELECT 1');
  await a.rows('BEGIN');
  await a[leave]();
  expect(await codeOf(b.query('FETCH c'))).toBe('34000');
  expect(await codeOf(b.query('SELECT * FROM mine'))).toBe('42P01');
  await cluster.primary.until('SELECT pg_try_advisory_xact_lock(9)');
});

test('a lock taken in a transaction that its client abandons is freed', async () => {
  const client = await pgweir.connect();
  await client.rows('BEGIN; SELECT pg_advisory_lock(10)');
  expect(await cluster.primary.value('SELECT pg_try_advisory_xact_lock(10)')).toBe(false);
  client.destroy();
  await cluster.primary.until('SELECT pg_try_advisory_xact_lock(10)');
});

test.for([
  'SELECT setseed(0.5)',
  'SET seed = 0.5',
  "SELECT set_config('seed', '0.5', true)",
  "DO $$ BEGIN EXECUTE 'SELECT setseed(0.5)'; END $$",
])('after %s, the random sequence goes on for its client alone', async (seed) => {
  const draw = 'SELECT random()';
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  await a.rows(seed);
  const expected = [await a.value(draw), await a.value(draw)];
  await a.rows(seed);
  const first = await a.value(draw);
  await b.rows(`BEGIN; ${draw}`);
  expect([first, await a.value(draw)]).toEqual(expected);
});

describe.for(["SELECT currval('s')", 'SELECT lastval()'])('%s', (read) => {
  test.for([
    ['alone', [msg.query(read)]],
    ['in a transaction', [msg.query(`BEGIN; ${read}`)]],
    ['as an extended query', [msg.run(read), msg.sync()]],
    ['later in a pipeline', [msg.run('SELECT 1'), msg.run(read), msg.sync()]],
    ['in dynamic SQL', [msg.query(`SELECT run($$${read}$$)`)]],
  ] as const)("never gives another client's value %s", ([, request]) =>
    onTwoBackends(pgweir, async ({ a, b }) => {
      await a.rows("SELECT nextval('s') > 0");
      await a.rows('SELECT 1');
      expect(errorOf(await b.exchange(...request))?.code).toBe('55000');
      await b.query('ROLLBACK');
    }),
  );

  test("gives the client's own value within a transaction", () =>
    onTwoBackends(pgweir, async ({ a, b }) => {
      await b.rows("SELECT setval('s', 100); SELECT 1");
      await b.rows('SELECT 1');
      await a.rows('BEGIN');
      await a.rows("SELECT nextval('s')");
      expect(await a.value(read)).toBe('101');
      await a.rows('COMMIT');
    }));
});

test("an id read after its insert is the client's own or an error, under contention", async () => {
  const clients = await Promise.all(Array.from({ length: 5 }, () => pgweir.connect()));
  await Promise.all(
    clients.map(async (client) => {
      for (let round = 0; round < 15; round++) {
        const id = await client.value('INSERT INTO orders DEFAULT VALUES RETURNING id');
        const replies = await client.query('SELECT lastval()');
        expect([id, '55000']).toContain(errorOf(replies)?.code ?? rowsOf(replies)[0][0]);
      }
    }),
  );
});
