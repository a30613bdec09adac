import { describe, expect, test } from 'vitest';
import { differential, errorOf, msg, parametersOf, rowsOf, startCluster } from '../harness/index.ts';
import { codeOf, custom, onTwoBackends, type Scene, sortReports, startPooler } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql(`
  CREATE ROLE other;
  CREATE ROLE web LOGIN IN ROLE other;
  ALTER ROLE web SET work_mem = '3MB';
  CREATE SCHEMA s1;
  CREATE TABLE t (id int PRIMARY KEY, v text)`);
const pgweir = await startPooler(cluster, 2);

describe('a setting follows its client and reaches no other', () => {
  test.for([
    ["SET search_path = ''", 'SHOW search_path', '""'],
    ['SET search_path = "a b", s1', 'SHOW search_path', '"a b", s1'],
    ["SET SCHEMA 's1'", 'SHOW search_path', 's1'],
    ["SET SESSION work_mem TO '9MB'", 'SHOW work_mem', '9MB'],
    ['SET TIME ZONE -7', "SELECT timestamptz '2020-01-01 12:00Z'", '2020-01-01 05:00:00-07'],
    ["SET TIME ZONE INTERVAL '+05:30' HOUR TO MINUTE", 'SHOW timezone', '<+05:30>-05:30'],
    ["SET NAMES 'LATIN1'", 'SHOW client_encoding', 'LATIN1'],
    ['SET XML OPTION DOCUMENT', 'SHOW xmloption', 'document'],
    ["SET DateStyle = 'German'", 'SHOW datestyle', 'German, DMY'],
    ["SET statement_timeout = '1min'", 'SHOW statement_timeout', '1min'],
    ['SET random_page_cost = 1.25', 'SHOW random_page_cost', '1.25'],
    ['SET client_min_messages = debug5', 'SHOW client_min_messages', 'debug5'],
    ['SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY', 'SHOW transaction_read_only', 'on'],
    [
      'SET SESSION CHARACTERISTICS AS TRANSACTION ISOLATION LEVEL SERIALIZABLE',
      'SHOW transaction_isolation',
      'serializable',
    ],
    ['SET ROLE other', 'SELECT current_user', 'other'],
    ['SET SESSION AUTHORIZATION web', 'SELECT session_user', 'web'],
    ['SET SESSION AUTHORIZATION web; SET ROLE other', 'SELECT session_user || current_user', 'webother'],
    ['SET session_replication_role = replica; SET ROLE other', 'SHOW session_replication_role', 'replica'],
    ["SET App.Tenant = 'it''s \\ é'", custom('app.tenant'), "it's \\ é"],
    ["SELECT set_config('app.tenant', 'x', false)", custom('app.tenant'), 'x'],
    ["SELECT set_config('work' || '_mem', '9MB', false)", 'SHOW work_mem', '9MB'],
    ["UPDATE pg_settings SET setting = 9216 WHERE name = 'work_mem'", 'SHOW work_mem', '9MB'],
  ])('%s', ([change, look, value]) =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      // Debugging messages name transaction numbers, which differ between any two runs.
      if (value === 'debug5') a.transcript = undefined;
      await a.rows(change);
      expect(await b.value(look)).not.toBe(value);
      await move();
      expect(await a.value(look)).toBe(value);
      expect(await b.value(look)).not.toBe(value);
    }),
  );

  test('when its name and value are bound parameters', () =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      await a.exchange(msg.run('SELECT set_config($1, $2, $3)', ['app.bound', 'mine', 'false']), msg.sync());
      expect(await b.value(custom('app.bound'))).toBe('');
      await move();
      expect(await a.value(custom('app.bound'))).toBe('mine');
    }));

  test('when it is set through a fast-path function call', async () => {
    const oid = Number(await cluster.primary.value("SELECT 'set_config'::regproc::oid"));
    await onTwoBackends(pgweir, async ({ a, b, move }) => {
      await a.exchange(msg.functionCall(oid, ['work_mem', '9MB', 'false']));
      expect(await b.value('SHOW work_mem')).toBe('4MB');
      await move();
      expect(await a.value('SHOW work_mem')).toBe('9MB');
    });
  });

  test('when it is set in a text too long to be analysed', () =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      await a.rows(`SELECT length('${'x'.repeat(1_200_000)}'); SET work_mem = '9MB'`);
      expect(await b.value('SHOW work_mem')).toBe('4MB');
      await move();
      expect(await a.value('SHOW work_mem')).toBe('9MB');
    }));
});

describe('settings keep the rules of transactions', () => {
  const set = "SET work_mem = '9MB'";
  test.for([
    [['BEGIN', 'SELECT 1', set, 'COMMIT'], '9MB'],
    [['BEGIN', set, 'ROLLBACK'], '5MB'],
    [['BEGIN', set, 'SELECT 1 / 0', 'COMMIT'], '5MB'],
    [['BEGIN', "SET LOCAL work_mem = '9MB'", 'COMMIT'], '5MB'],
    [['BEGIN', set, "SET LOCAL work_mem = '1MB'", 'COMMIT'], '9MB'],
    [['BEGIN', 'RESET work_mem', 'ROLLBACK'], '5MB'],
    [['BEGIN', 'RESET ALL', 'COMMIT'], '4MB'],
    [['BEGIN', set, 'SAVEPOINT s', "SET work_mem = '1MB'", 'ROLLBACK TO s', 'COMMIT'], '9MB'],
    [['BEGIN', 'SAVEPOINT s', set, 'RELEASE s', 'COMMIT'], '9MB'],
    [['BEGIN', set, 'COMMIT AND CHAIN', 'ROLLBACK'], '9MB'],
    [[`${set}; SELECT 1 / 0`], '5MB'],
    [[`BEGIN; ${set}; COMMIT; SELECT 1 / 0`], '9MB'],
  ] as const)('%j leaves %s', ([statements, value]) =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      await a.rows("SET work_mem = '5MB'");
      await move();
      for (const sql of statements) await a.query(sql);
      expect(await b.value('SHOW work_mem')).toBe('4MB');
      await move();
      expect(await a.value('SHOW work_mem')).toBe(value);
    }),
  );

  test('a bad value fails at once and leaves nothing behind', () =>
    onTwoBackends(pgweir, async ({ a, move }) => {
      expect(await codeOf(a.query("SET lock_timeout = 'soon'"))).toBe('22023');
      await move();
      expect(await a.value('SHOW lock_timeout')).toBe('0');
    }));

  test('a replay leaves the client free to choose its isolation level', () =>
    onTwoBackends(pgweir, async ({ a, move }) => {
      await a.rows(set);
      await move();
      expect(await a.value('BEGIN ISOLATION LEVEL SERIALIZABLE; SHOW transaction_isolation')).toBe('serializable');
      await a.rows('COMMIT');
    }));

  test('a replay does not put a command that refuses transactions into one', () =>
    onTwoBackends(pgweir, async ({ a, move }) => {
      await a.rows(set);
      await move();
      await a.rows('VACUUM t');
      await a.rows("SET work_mem = '8MB'");
      await move();
      expect(errorOf(await a.exchange(msg.run('VACUUM t'), msg.sync()))).toBeUndefined();
    }));

  test('a client is told of its own changes, and never of a replay', () =>
    onTwoBackends(pgweir, async ({ a, b, move }) => {
      const told = parametersOf(await a.query("SET application_name = 'mine'"));
      expect(told).toEqual({ application_name: 'mine' });
      expect(parametersOf(await b.query('SELECT 1'))).toEqual({});
      await move();
      expect(parametersOf(await a.query('SELECT 1'))).toEqual({});
    }));
});

const parameters = {
  extra_float_digits: '2',
  TimeZone: 'Asia/Tokyo',
  options: '-c search_path=s1 -c enable_seqscan=off --app.tenant=first\\ one',
};
const NAMES = ['extra_float_digits', 'timezone', 'search_path', 'enable_seqscan', 'app.tenant'];
const LOOK = `SELECT concat_ws('|', ${NAMES.map((name) => `nullif(current_setting('${name}', true), '')`)})`;
const STARTUP = '2|Asia/Tokyo|s1|off|first one';
const CHANGE =
  "SET extra_float_digits = 0; SET TIME ZONE 'UTC'; SET search_path = x; SET enable_seqscan = on; SET app.tenant = y";
const RESETS = [
  'RESET ALL',
  'DISCARD ALL',
  NAMES.map((name) => `RESET ${name}`).join(';'),
  `SET TIME ZONE LOCAL; ${NAMES.filter((name) => name !== 'timezone')
    .map((name) => `SET ${name} TO DEFAULT`)
    .join(';')}`,
];

describe('startup settings', () => {
  test('apply to their client alone', () =>
    onTwoBackends(
      pgweir,
      async ({ a, b, move }) => {
        expect(await a.value(LOOK)).toBe(STARTUP);
        expect(await b.value(LOOK)).toMatch(/^1\|[\w/]+\|"\$user", public\|on$/);
        await move();
        expect(await a.value(LOOK)).toBe(STARTUP);
      },
      { parameters },
    ));

  test('that the server refuses fail the login with its error', async () => {
    await expect(pgweir.connect({ parameters: { work_mem: 'lots' } })).rejects.toMatchObject({ code: '22023' });
    await expect(pgweir.connect({ parameters: { nonsense: '1' } })).rejects.toMatchObject({ code: '42704' });
    const privileged = { user: 'web', parameters: { session_replication_role: 'replica' } };
    await expect(pgweir.connect(privileged)).rejects.toMatchObject({ code: '42501' });
  });

  test('win over those stored for the role, which other clients keep', () =>
    onTwoBackends(
      pgweir,
      async ({ a, b }) => {
        expect(await a.value('RESET ALL; SHOW work_mem')).toBe('6MB');
        expect(await b.value('RESET ALL; SHOW work_mem')).toBe('3MB');
      },
      { user: 'web', parameters: { work_mem: '6MB' } },
    ));
});

describe.for(['transaction', 'session'])('in %s mode', async (pool_mode) => {
  const pooler = await startPooler(cluster, 2, { pool_mode });
  const login = { parameters };

  test.for(RESETS)('startup settings come back after %s', (reset) =>
    differential(
      pooler,
      async (client) => {
        await client.rows(CHANGE);
        expect(parametersOf(await client.query(reset))).toMatchObject({ TimeZone: 'Asia/Tokyo' });
        expect(await client.value(LOOK)).toBe(STARTUP);
        sortReports(client);
      },
      { login },
    ),
  );

  test.for(['RESET ALL', 'DISCARD ALL'])('startup settings come back after an extended %s in a pipeline', (reset) =>
    differential(
      pooler,
      async (client) => {
        await client.rows(CHANGE);
        client.send(msg.run(reset), msg.sync(), msg.run(LOOK), msg.sync());
        expect(rowsOf(await client.readUntil('Z', 2))).toEqual([[STARTUP]]);
        expect(await client.value(LOOK)).toBe(STARTUP);
        sortReports(client);
      },
      { login },
    ),
  );

  test('the rest of a text sees a RESET, and its errors keep their positions', () =>
    differential(
      pooler,
      async (client) => {
        await client.rows(CHANGE);
        const replies = await client.query(`RESET ALL; ${LOOK}; SELECT 'é', missing`);
        expect(rowsOf(replies)).toEqual([[STARTUP]]);
        expect(errorOf(replies)?.code).toBe('42703');
        sortReports(client);
      },
      { login },
    ));

  test('RESET ROLE returns to the role of the startup packet', () =>
    differential(
      pooler,
      async (client) => {
        expect(await client.value('SET ROLE NONE; SELECT current_user')).toBe('web');
        expect(await client.value('SELECT current_user')).toBe('web');
        await client.rows('RESET ROLE');
        expect(await client.value('SELECT current_user')).toBe('other');
      },
      { login: { user: 'web', parameters: { role: 'other' } } },
    ));

  test('the role and locks of a client that has gone reach nobody', async () => {
    const lone = await startPooler(cluster, 1, { pool_mode });
    const a = await lone.connect();
    await a.rows("SELECT pg_advisory_lock(17); SET ROLE other; SET app.tenant = 'gone'");
    a.destroy();
    const b = await lone.connect();
    expect(await b.value('SELECT current_user')).toBe('postgres');
    expect(await b.value(custom('app.tenant'))).toBe('');
    expect(await b.value("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'")).toBe('0');
  });
});

test('fifty clients that set themselves up share five backends', async () => {
  const pooler = await startPooler(cluster, 5);
  const clients = await Promise.all(Array.from({ length: 50 }, () => pooler.connect()));
  const pids = await Promise.all(
    clients.map(async (client, i) => {
      await client.rows(`SET search_path = public, s${i}; SET NAMES 'UTF8'`);
      const look = "SELECT current_setting('search_path'), $1::int, pg_backend_pid()";
      const [[path, value, pid]] = rowsOf(await client.exchange(msg.run(look, [i]), msg.sync()));
      expect([path, value]).toEqual([`public, s${i}`, `${i}`]);
      return pid;
    }),
  );
  expect(new Set(pids).size).toBeLessThanOrEqual(5);
});

test('a backend that already has the settings of a client is preferred', async () => {
  const pooler = await startPooler(cluster, 2);
  const [a, b] = [await pooler.connect(), await pooler.connect()];
  const pid = 'SELECT pg_backend_pid()';
  const first = await a.value(`BEGIN; SET work_mem = '5MB'; ${pid}`);
  const second = await b.value(`BEGIN; SET work_mem = '6MB'; ${pid}`);
  await a.rows('COMMIT');
  await b.rows('COMMIT');
  expect([await a.value(pid), await b.value(pid), await a.value(pid)]).toEqual([first, second, first]);
});

test.for([
  ['simple', msg.query("INSERT INTO t VALUES (1, 'as the wrong role')")],
  ['extended', Buffer.concat([msg.run("INSERT INTO t VALUES (1, 'as the wrong role')"), msg.sync()])],
] as const)('a %s query does not run when the replay before it fails', async ([, request]) => {
  await cluster.primary.sql('CREATE ROLE doomed');
  const pooler = await startPooler(cluster, 1);
  const [a, b] = [await pooler.connect(), await pooler.connect()];
  await a.rows('SET ROLE doomed');
  await b.rows('DROP ROLE doomed');
  a.send(request, request);
  expect(errorOf(await a.readToEnd())).toMatchObject({ severity: 'FATAL', message: 'role "doomed" does not exist' });
  expect(await b.rows('SELECT current_user, count(*) FROM t')).toEqual([{ current_user: 'postgres', count: '0' }]);
});

test('a replay that one backend refuses is made on another', async () => {
  const pooler = await startPooler(cluster, 1);
  const [a, b] = [await pooler.connect(), await pooler.connect()];
  await a.rows("SET temp_buffers = '1MB'");
  // The size is fixed once a backend has used a temporary table.
  await b.rows('CREATE TEMP TABLE scratch AS SELECT 1; DROP TABLE scratch');
  expect(await a.value('SHOW temp_buffers')).toBe('1MB');
});

test('a statement_timeout from the login can be turned off, and RESET brings it back', async () => {
  const script = async ({ a, move }: Scene) => {
    await a.rows('SET statement_timeout = 0');
    await move();
    expect(await a.value('SHOW statement_timeout')).toBe('0');
    await a.rows('RESET statement_timeout');
    await move();
    expect(await a.value('SHOW statement_timeout')).toBe('1min');
  };
  await onTwoBackends(pgweir, script, { parameters: { statement_timeout: '60000' } });
});
