import { describe, expect, test } from 'vitest';
import { differential, msg, rowsOf, startCluster } from '../harness/index.ts';
import { codeOf, custom, execute, onTwoBackends, prepare, resultOf, startPooler } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql(`
  CREATE ROLE web LOGIN;
  CREATE FUNCTION in_sql(v text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', v, false) $$;
  CREATE FUNCTION nested(v text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RETURN in_sql(v); END $$;
  CREATE FUNCTION claims_stable() RETURNS text STABLE LANGUAGE sql AS $$ SELECT set_config('app.tenant', 'x', false) $$;
  CREATE FUNCTION named(n text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN RETURN set_config(n, 'x', false); END $$;
  CREATE FUNCTION run(text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE $1; END $$;
  CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SET app.tenant = x'; END $$;
  CREATE FUNCTION as_owner() RETURNS void SECURITY DEFINER LANGUAGE plpgsql
    AS $$ BEGIN SET session_replication_role = replica; END $$;
  CREATE PROCEDURE committing(fail bool) LANGUAGE plpgsql
    AS $$ BEGIN SET app.tenant = x; COMMIT; ASSERT NOT fail; END $$;
  CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN SET app.tenant = x; RETURN NULL; END $$;
  CREATE TABLE triggered (id int);
  CREATE TRIGGER fire AFTER INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION fire();
  CREATE TABLE deferred (id int);
  CREATE CONSTRAINT TRIGGER fire AFTER INSERT ON deferred INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fire();
  CREATE TABLE defaulted (v text DEFAULT in_sql('x'));
  CREATE VIEW viewed AS SELECT in_sql('x');
  CREATE TABLE t AS SELECT 1 AS id`);
const pgweir = await startPooler(cluster, 2);
const TENANT = custom('app.tenant');

describe('a setting follows its client and reaches no other after', () => {
  test.for([
    "SELECT in_sql('x')",
    "SELECT nested('x')",
    'SELECT claims_stable()',
    "SELECT named('app.tenant')",
    'SELECT dynamic()',
    "SELECT run('SET app.tenant = x')",
    'DO $$ BEGIN SET app.tenant = x; END $$',
    'CALL committing(false)',
    'CALL committing(true)',
    'INSERT INTO triggered VALUES (1)',
    'BEGIN; INSERT INTO deferred VALUES (1); COMMIT',
    'INSERT INTO defaulted DEFAULT VALUES',
    'SELECT * FROM viewed',
    'COPY (SELECT * FROM viewed) TO STDOUT',
    'BEGIN; DECLARE c CURSOR FOR SELECT * FROM viewed; FETCH c; COMMIT',
    "PREPARE p AS SELECT in_sql('x'); EXECUTE p",
  ])('%s', (sql) =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      await a.query(sql);
      expect(await b.value(TENANT)).toBe('');
      await move();
      expect(await a.value(TENANT)).toBe('x');
    }),
  );

  test('a function is replaced by one that sets it', () =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      const define = (body: string) => b.rows(`CREATE OR REPLACE FUNCTION turns() RETURNS text RETURN ${body}`);
      await define("'harmless'");
      await prepare(a, 's', 'SELECT turns()');
      await execute(a, 's');
      await define("in_sql('x')");
      await execute(a, 's');
      expect(await b.value(TENANT)).toBe('');
      await move();
      expect(await a.value(TENANT)).toBe('x');
    }));
});

test('a custom setting whose name appears nowhere reaches no other client', () =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await a.rows("SELECT named(reverse('terces' || chr(46) || 'ppa'))");
    expect(await a.value(custom('app.secret'))).toBe('x');
    expect(await b.value(custom('app.secret'))).toBe('');
  }));

test('a setting that only a privileged function could make stays with its client', async () => {
  const [a, b] = [await pgweir.connect({ user: 'web' }), await pgweir.connect({ user: 'web' })];
  await a.rows('SELECT as_owner()');
  expect(await b.value('BEGIN; SHOW session_replication_role')).toBe('origin');
  expect(await a.value('SHOW session_replication_role')).toBe('replica');
  await a.end();
  expect(await (await pgweir.connect({ user: 'web' })).value('SHOW session_replication_role')).toBe('origin');
});

test("DEALLOCATE ALL in dynamic SQL frees its own client's statements only", () =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await prepare(b, 's', 'SELECT 1');
    await a.rows('PREPARE p AS SELECT 2');
    await a.rows("SELECT run('DEALLOCATE ALL')");
    expect(await codeOf(a.query('EXECUTE p'))).toBe('26000');
    expect(await resultOf(b, 's')).toBe('1');
  }));

describe('look-ups in the catalog', () => {
  test.for([1, 2])('never block a full pool of %i, and leave its transactions alone', async (size) => {
    const pooler = await startPooler(cluster, size);
    await differential(pooler, async (_, another) => {
      const clients = [];
      for (let i = 0; i < size; i++) clients.push(await another());
      for (const client of clients) await client.rows('BEGIN');
      await Promise.all(
        clients.map(async (client, i) => {
          await prepare(client, 's', 'SHOW work_mem');
          await client.rows('SET TRANSACTION ISOLATION LEVEL SERIALIZABLE');
          expect(await client.value(`SELECT id AS first_seen_${i} FROM t`)).toBe('1');
          expect(rowsOf(await client.exchange(msg.run('SELECT nested($1)', ['x']), msg.sync()))).toEqual([['x']]);
          await client.rows('COMMIT');
        }),
      );
      expect(await (await another()).value(TENANT)).toBe('');
      expect(await clients[0].value(TENANT)).toBe('x');
    });
  });

  test("resolve each tenant's names in its own schema", async () => {
    const tenants = Array.from({ length: 30 }, (_, i) => i);
    const body = (i: number) => (i % 2 ? `public.in_sql('t${i}')` : "''");
    await cluster.primary.sql(
      tenants.map((i) => `CREATE SCHEMA t${i}; CREATE VIEW t${i}.v AS SELECT ${body(i)} AS v`).join(';'),
    );
    await onTwoBackends(pgweir, async ({ a, b }) => {
      for (const i of tenants) {
        await a.rows(`BEGIN; SET LOCAL search_path = t${i}`);
        await a.rows('SELECT * FROM v');
        await a.rows('COMMIT');
        expect(await b.value(TENANT)).toBe('');
      }
      expect(await a.value(TENANT)).toBe('t29');
    });
  });
});

test.for([
  ['SELEC 1', '42601'],
  ["SELECT 'unclosed", '42601'],
  ['SET app.tenant = x; /* unclosed', '42601'],
  ['PREPARE p AS SELECT 1; SELEC', '42601'],
  ['DO $$ BEGIN nonsense; END $$', '42601'],
  [' ; -- nothing', undefined],
])('the server answers %s', ([sql, code]) =>
  onTwoBackends(pgweir, async ({ a }) => {
    expect(await codeOf(a.query(sql as string))).toBe(code);
    expect(await codeOf(a.exchange(msg.run(sql as string), msg.sync()))).toBe(code);
    expect(await a.value(TENANT)).toBe('');
  }),
);

test('a text too deep for the parser still runs, and its settings are kept apart', () =>
  onTwoBackends(pgweir, async ({ a, b }) => {
    await a.query(`BEGIN; SET app.tenant = x; COMMIT; SELECT 1${' + 1'.repeat(20_000)}`);
    expect([await b.value(TENANT), await a.value(TENANT)]).toEqual(['', 'x']);
  }));
