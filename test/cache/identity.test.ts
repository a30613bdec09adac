import { beforeAll, expect, test } from 'vitest';
import { errorOf, msg, rowsOf, startCluster } from '../harness/index.ts';
import { extended, READ, RESET, startCaching } from './caching.ts';

const cluster = await startCluster();
const { primary } = cluster;
const pgweir = await startCaching({ cluster });

beforeAll(async () => {
  await primary.sql('CREATE DATABASE second');
  await primary.sql(`${RESET} UPDATE t SET v = 'second'`, 'second');
  await primary.sql(`${RESET} CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN;
    CREATE SCHEMA s1; CREATE TABLE s1.t AS SELECT 1 AS id, 'one' AS v;
    CREATE SCHEMA s2; CREATE TABLE s2.t AS SELECT 1 AS id, 'two' AS v;
    CREATE TABLE by_role AS SELECT unnest(ARRAY['alice', 'bob']) AS owner;
    CREATE POLICY own ON by_role USING (owner = current_user);
    CREATE TABLE by_tenant AS SELECT unnest(ARRAY['a', 'b']) AS tenant;
    CREATE POLICY own ON by_tenant USING (tenant = current_setting('app.tenant', true));
    CREATE TABLE members AS SELECT 'alice' AS name; CREATE TABLE by_member AS SELECT 1 AS id;
    CREATE POLICY own ON by_member USING (current_user IN (SELECT name FROM members));
    ALTER TABLE by_role ENABLE ROW LEVEL SECURITY; ALTER TABLE by_tenant ENABLE ROW LEVEL SECURITY;
    ALTER TABLE by_member ENABLE ROW LEVEL SECURITY;
    GRANT SELECT ON by_role, by_tenant, by_member, members TO PUBLIC;
    CREATE TABLE secret AS SELECT 1 AS id; GRANT SELECT ON secret TO alice;
    CREATE TABLE typed AS SELECT timestamptz '2020-01-02 03:04Z' AS at, date '2020-01-02' AS day,
      interval '1 day' AS span, 1 / 3::float8 AS third, 'é' AS word, 'a'::bytea AS bytes;
    CREATE SEQUENCE s; SELECT nextval('s');
    CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
    CREATE FOREIGN TABLE afar (v text) SERVER files OPTIONS (filename 'PG_VERSION');
    CREATE VIEW clock AS SELECT now();
    CREATE FUNCTION noisy() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'hi'; RETURN 1; END $$`);
});

const TENANTS = "SELECT string_agg(tenant, ' ') FROM by_tenant";
const OWNERS = "SELECT string_agg(owner, ' ') FROM by_role";

test('the same text reads each session’s own table, and a write outdates only that one', async () => {
  const [a, b] = [await pgweir.connect({ parameters: { search_path: 's1' } }), await pgweir.connect()];
  await b.rows('SET search_path = s2');
  expect([await pgweir.cached(a, READ), await pgweir.cached(b, READ)]).toEqual(['one', 'two']);
  await b.rows("UPDATE s1.t SET v = 'new'");
  expect([await a.value(READ), await pgweir.isHit(b, READ), await b.value(READ)]).toEqual(['new', true, 'two']);
});

test('databases do not share entries', async () => {
  expect(await pgweir.cached(await pgweir.connect(), READ)).toBe('old');
  expect(await pgweir.cached(await pgweir.connect({ database: 'second' }), READ)).toBe('second');
});

test('a temporary table hides the cached one of its name, and is not cached itself', async () => {
  const [a, b] = [await pgweir.connect(), await pgweir.connect()];
  await a.rows("CREATE TEMP TABLE t AS SELECT 1 AS id, 'mine' AS v");
  expect(await pgweir.cached(b, READ)).toBe('old');
  await pgweir.expectNoHit(async () => expect(await a.value(READ)).toBe('mine'));
  expect(await b.value(READ)).toBe('old');
});

test('a role is not given what only another may read', async () => {
  await pgweir.cached(await pgweir.connect({ user: 'alice' }), 'SELECT id FROM secret');
  expect(errorOf(await (await pgweir.connect({ user: 'bob' })).query('SELECT id FROM secret'))?.code).toBe('42501');
});

test('under row security each login sees its own rows', async () => {
  for (const user of ['alice', 'bob']) expect(await pgweir.cached(await pgweir.connect({ user }), OWNERS)).toBe(user);
});

test.each(['SET ROLE @', 'SET SESSION AUTHORIZATION @', "SELECT set_config('role', '@', false)"])(
  'under row security the rows follow %s',
  async (become) => {
    const client = await pgweir.connect();
    expect(await pgweir.cached(client, OWNERS)).toBe('alice bob');
    for (const role of ['alice', 'bob']) {
      await client.rows(become.replace('@', role));
      expect([await client.value(OWNERS), await pgweir.cached(client, OWNERS)]).toEqual([role, role]);
    }
  },
);

test.each(['transaction', 'session'])(
  'in %s mode the rows follow a tenant setting, however it is made',
  async (mode) => {
    const own = await startCaching({ cluster, settings: { pool_mode: mode } });
    const client = await own.connect({ user: 'alice', parameters: { options: '-c app.tenant=a' } });
    expect(await own.cached(client, TENANTS)).toBe('a');
    const ways = [
      [msg.query("SET app.tenant = 'b'")],
      extended("SELECT set_config('app.tenant', $1, false)", { values: ['b'] }),
      extended('SELECT set_config($1, $2, false)', { values: ['app.tenant', 'b'] }),
      [msg.query("BEGIN; SET LOCAL app.tenant = 'b'")],
      [msg.query("BEGIN; SELECT set_config('app.tenant', 'b', true)")],
    ];
    for (const way of ways) {
      await client.exchange(...way);
      expect([await client.value(TENANTS), await client.value(TENANTS)]).toEqual(['b', 'b']);
      await client.rows('COMMIT; RESET app.tenant');
      expect([await client.value(TENANTS), await own.cached(client, TENANTS)]).toEqual(['a', 'a']);
    }
    await client.rows("DO $$ BEGIN EXECUTE 'SET app.' || 'tenant = b'; END $$");
    await own.expectNoHit(async () => expect(await client.value(TENANTS)).toBe('b'));
  },
);

test('a tenant set by a computed name is not given another tenant’s rows', async () => {
  const [a, b] = [await pgweir.connect({ user: 'alice' }), await pgweir.connect({ user: 'alice' })];
  await a.rows("SELECT set_config('app.' || 'tenant', 'a', false)");
  await b.rows("SELECT set_config('app.' || 'tenant', 'b', false)");
  for (let i = 0; i < 3; i++) {
    expect(await a.value(TENANTS)).not.toBe('b');
    expect(await b.value(TENANTS)).not.toBe('a');
  }
});

test('a tenant set for one pipelined group applies to the read in it, and to no other', async () => {
  const client = await pgweir.connect({ user: 'alice', parameters: { options: '-c app.tenant=a' } });
  const read = () => client.exchange(...extended(TENANTS));
  await pgweir.untilHit(read);
  const replies = await client.exchange(msg.run("SELECT set_config('app.tenant', 'b', true)"), ...extended(TENANTS));
  expect([rowsOf(replies), rowsOf(await read())]).toEqual([[['b'], ['b']], [['a']]]);
});

test('a write to a table that a policy reads outdates the guarded rows', async () => {
  const [alice, read] = [await pgweir.connect({ user: 'alice' }), 'SELECT count(*) FROM by_member'];
  expect(await pgweir.cached(alice, read)).toBe('1');
  await (await pgweir.connect()).rows('DELETE FROM members');
  expect(await alice.value(read)).toBe('0');
});

test.each([
  ['at', "TimeZone = 'Asia/Tokyo'", '2020-01-02 03:04:00+00', '2020-01-02 12:04:00+09'],
  ["at > '2020-01-02 04:00'", "TimeZone = 'Asia/Tokyo'", 'f', 't'],
  ['day', 'DateStyle = German', '2020-01-02', '02.01.2020'],
  ['span', 'IntervalStyle = iso_8601', '1 day', 'P1D'],
  ['third', 'extra_float_digits = -10', '0.3333333333333333', '0.33333'],
  ['bytes', 'bytea_output = escape', '\\x61', 'a'],
  ['word', 'client_encoding = LATIN1', 'é', '\ufffd'],
  ['word = NULL', 'transform_null_equals = on', null, 'f'],
  ["current_setting('work_mem')", "work_mem = '9MB'", '4MB', '9MB'],
  ["current_setting('application_name')", 'application_name = other', '', 'other'],
])('%s is cached apart for a session with %s', async (expression, setting, usual, changed) => {
  const [a, b, read] = [await pgweir.connect(), await pgweir.connect(), `SELECT ${expression} FROM typed`];
  await b.rows(`SET ${setting}`);
  expect(await pgweir.cached(a, read)).toBe(usual);
  expect([await b.value(read), await pgweir.cached(b, read), await a.value(read)]).toEqual([changed, changed, usual]);
});

test.each([
  'SELECT now()',
  'SELECT CURRENT_DATE FROM t',
  "SELECT at < 'now' FROM typed",
  'SELECT * FROM clock',
  'SELECT random() FROM t',
  'SELECT gen_random_uuid()',
  'SELECT * FROM t TABLESAMPLE BERNOULLI (50)',
  "SELECT nextval('s')",
  'SELECT last_value FROM s',
  'SELECT * FROM afar',
  'SELECT count(*) FROM pg_class',
  'SELECT count(*) FROM pg_stat_activity',
  'SELECT pg_backend_pid()',
  'SELECT * FROM t FOR SHARE',
  'SELECT noisy()',
  'SELECT 1 / (id - 3) FROM t',
])('%s is never cached', async (sql) => {
  const client = await pgweir.connect();
  await pgweir.cached(client, READ);
  await pgweir.expectNoHit(() => client.query(sql));
  await pgweir.expectNoHit(() => client.exchange(...extended(sql)));
});

test('a parameter that names the present is not cached, though other values of it are', async () => {
  const client = await pgweir.connect();
  const run = (value: string) => client.exchange(...extended('SELECT $1::timestamptz FROM typed', { values: [value] }));
  await pgweir.untilHit(() => run('2020-01-01'));
  for (const value of ['now', ' NOW ', 'today 12:00']) await pgweir.expectNoHit(() => run(value));
});
