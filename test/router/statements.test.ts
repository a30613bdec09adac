import { beforeEach, describe, expect, test } from 'vitest';
import { type Client, errorOf, msg, rowsOf, typesOf } from '../harness/index.ts';
import { startSite, WHERE } from './site.ts';

const site = await startSite(`
  CREATE SEQUENCE s;
  CREATE TABLE journal (n int);
  CREATE UNLOGGED TABLE scratch AS SELECT 1 AS id;
  CREATE FUNCTION writes_a_row() RETURNS int LANGUAGE sql AS 'INSERT INTO journal VALUES (1) RETURNING n';
  CREATE FUNCTION counted() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM t';
  CREATE FUNCTION doubled(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN 2 * n; END';
  CREATE FUNCTION dynamic() RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT ' || 1; RETURN 1; END $$;
  CREATE VIEW plain AS SELECT * FROM t;
  CREATE VIEW numbered AS SELECT nextval('s') AS n;
  CREATE VIEW over_scratch AS SELECT * FROM scratch;
  CREATE FUNCTION refuses_standbys() RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN
    IF inet_server_port() <> (SELECT port FROM home) THEN RAISE 'not here' USING ERRCODE = '25006'; END IF;
    RETURN 1;
  END $$;
  CREATE TABLE home AS SELECT inet_server_port() AS port;
`);
const { where, kindOf } = site;
// Under `eventual` nothing but a statement's effects keeps it off the replicas.
const { pgweir } = await site.startWarm({ settings: { read_consistency: 'eventual' } });
const PORT = 'SELECT inet_server_port()';

let client: Client;
beforeEach(async () => {
  client = await pgweir.app();
});

const protocols = {
  simple: (sql: string) => client.query(sql),
  extended: (sql: string) => client.exchange(msg.run(sql), msg.sync()),
};

describe.each(['simple', 'extended'] as const)('in the %s protocol', (protocol) => {
  async function run(sql: string) {
    const replies = await protocols[protocol](sql);
    expect(errorOf(replies)).toBeUndefined();
    return kindOf(rowsOf(replies).at(-1)?.[0]);
  }

  test.each([
    PORT,
    `${PORT} FROM plain`,
    `${PORT}, counted(), doubled(2), now()`,
    `WITH r AS (SELECT * FROM t) ${PORT} FROM r`,
    `/* any other comment */ ${PORT} FROM t -- primary`,
    `${PORT}, '/* pgweir: primary */'`,
    `/* pgweir: replica */ ${PORT}, dynamic()`,
  ])('a replica runs %s', async (sql) => {
    expect(await run(sql)).toBe('replica');
  });

  test.each([
    `WITH u AS (UPDATE t SET v = 'x' RETURNING id) ${PORT} FROM u`,
    `${PORT} FROM t FOR NO KEY UPDATE OF t SKIP LOCKED`,
    `${PORT} FROM (SELECT * FROM t FOR KEY SHARE) locked`,
    `${PORT}, nextval('s')`,
    `${PORT}, n FROM numbered`,
    `${PORT}, last_value FROM s`,
    `${PORT}, writes_a_row()`,
    `${PORT}, dynamic()`,
    `${PORT}, txid_current()`,
    `${PORT}, pg_advisory_xact_lock(1)`,
    `${PORT} FROM scratch`,
    `${PORT} FROM over_scratch`,
    `/* pgweir: primary */ ${PORT}`,
    `/*NO LOAD BALANCE*/ ${PORT}`,
    `/* pgweir: replica */ ${PORT}, writes_a_row()`,
  ])('the primary runs %s', async (sql) => {
    expect(await run(sql)).toBe('primary');
  });

  test.each([
    ['BEGIN READ ONLY', 'replica'],
    ['START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY', 'replica'],
    ['BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY', 'primary'],
    ['/* pgweir: primary */ BEGIN READ ONLY', 'primary'],
    ['BEGIN', 'primary'],
  ])('%s runs on the %s', async (begin, kind) => {
    await run(begin);
    expect(await run(WHERE)).toBe(kind);
    await run('COMMIT');
  });

  test('a read that a replica refuses as a write runs on the primary, and is not offered again', async () => {
    const sql = `${PORT}, refuses_standbys() AS ${protocol}`;
    const refusals = async () => `${await site.first.log()}${await site.second.log()}`.split('ERROR:  not here').length;
    const before = await refusals();
    for (let i = 0; i < 3; i++) expect(await run(sql)).toBe('primary');
    expect((await refusals()) - before).toBe(1);
  });
});

describe('a session', () => {
  test('whose default is SERIALIZABLE reads from the primary', async () => {
    await client.rows("SET default_transaction_isolation = 'serializable'");
    expect(await where(client)).toBe('primary');
    expect(await where(client, `BEGIN READ ONLY; ${WHERE}`)).toBe('primary');
  });

  test('takes its settings to the replicas', async () => {
    await client.rows("SET work_mem = '9MB'");
    const [row] = await client.rows(`${PORT} AS port, current_setting('work_mem') AS memory`);
    expect([kindOf(row?.port), row?.memory]).toEqual(['replica', '9MB']);
  });

  test('is never told that it is on a standby', async () => {
    expect(typesOf(await client.query(WHERE))).toBe('TDCZ');
    expect(await client.value('SHOW transaction_read_only')).toBe('off');
    expect(await client.value("SELECT current_setting('transaction_read_only')")).toBe('off');
    expect(await client.value('SHOW in_hot_standby')).toBe('off');
    expect(await client.value('SELECT pg_is_in_recovery()')).toBe('f');
  });

  test('holds an advisory lock against every other, and stays on the primary meanwhile', async () => {
    const other = await pgweir.app();
    const taken = await Promise.all([client, other].map((each) => each.value('SELECT pg_try_advisory_lock(7)')));
    expect(taken.toSorted()).toEqual(['f', 't']);
    const holder = taken[0] === 't' ? client : other;
    expect(await where(holder)).toBe('primary');
    await holder.rows('SELECT pg_advisory_unlock(7)');
    expect(await where(holder)).toBe('replica');
  });

  test('reads a temporary table that took the name of one it had read on a replica', async () => {
    await client.rows('CREATE TABLE fleeting AS SELECT 1 AS n');
    await site.catchUp();
    expect(await client.value('SELECT n FROM fleeting')).toBe('1');
    await client.rows('DROP TABLE fleeting');
    await client.rows('CREATE TEMP TABLE fleeting AS SELECT 2 AS n');
    expect(await client.value('SELECT n FROM fleeting')).toBe('2');
  });

  test('reads a table in the transaction that creates it', async () => {
    await client.rows('BEGIN');
    await client.rows('CREATE TABLE unborn AS SELECT 3 AS n');
    expect(await client.value('SELECT n FROM unborn')).toBe('3');
    await client.rows('ROLLBACK');
  });

  test('gets the error of a failing read once, and goes on', async () => {
    const replies = await client.query('SELECT 1 / (id - 1) FROM t');
    expect([typesOf(replies).slice(-2), errorOf(replies)?.code]).toEqual(['EZ', '22012']);
    expect(await where(client)).toBe('replica');
  });

  test('in statement mode reads from replicas', async () => {
    const warm = await site.startWarm({ settings: { pool_mode: 'statement' } });
    expect(await where(warm.client, `${PORT}, nextval('s')`)).toBe('primary');
  });
});

describe('several statements at once', () => {
  const INSERT = 'INSERT INTO journal VALUES (2) RETURNING inet_server_port()';
  const kinds = (replies: Parameters<typeof rowsOf>[0]) => rowsOf(replies).map(([port]) => kindOf(port));

  test('in one text go to the primary if one of them writes', async () => {
    expect(kinds(await client.query(`${WHERE}; ${INSERT}`))).toEqual(['primary', 'primary']);
    expect(kinds(await client.query(`${WHERE}; ${WHERE}`))).toEqual(['replica', 'replica']);
  });

  test('before one Sync are one transaction on the primary if one of them writes', async () => {
    const replies = await client.exchange(msg.run(WHERE), msg.run(INSERT), msg.sync());
    expect(kinds(replies)).toEqual(['primary', 'primary']);
  });

  test('can go on to write after a read has been flushed', async () => {
    client.send(msg.run(WHERE), msg.flush());
    await client.readUntil('C');
    expect(kinds(await client.exchange(msg.run(INSERT), msg.sync()))).toEqual(['primary']);
  });

  test('in a pipeline are answered in order', async () => {
    const texts = Array.from({ length: 30 }, (_, i) =>
      i % 3 === 1 ? `INSERT INTO journal VALUES (${i}) RETURNING n` : `SELECT ${i} FROM t LIMIT 1`,
    );
    client.send(...texts.flatMap((sql, i) => (i % 2 ? [msg.query(sql)] : [msg.run(sql), msg.sync()])));
    const replies = await client.readUntil('Z', texts.length);
    expect(rowsOf(replies).flat()).toEqual(texts.map((_, i) => `${i}`));
  });
});

describe('a prepared statement', () => {
  test('follows its client to every replica and to the primary', async () => {
    await client.exchange(msg.parse(`${PORT} FROM t WHERE id = $1`, 'find'), msg.sync());
    const execute = async () =>
      rowsOf(await client.exchange(msg.bind({ statement: 'find', values: [1] }), msg.execute(), msg.sync()))[0]?.[0];
    const ports = new Set<unknown>();
    for (let i = 0; i < 40; i++) ports.add(await execute());
    expect(ports).toEqual(new Set([`${site.first.port}`, `${site.second.port}`]));
    await client.rows('BEGIN');
    expect(kindOf(await execute())).toBe('primary');
  });

  test('made in SQL is routed by its body', async () => {
    await client.rows(`PREPARE bump AS ${PORT}, nextval('s')`);
    expect(await where(client, 'EXECUTE bump')).toBe('primary');
  });
});
