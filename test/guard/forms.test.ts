import { describe, expect, test } from 'vitest';
import { errorOf, errorsOf, msg, rowsOf, statusOf, tagsOf, typesOf } from '../harness/index.ts';
import { BY_CUSTOMER, CHEAP, COSTLY, codeOf, MODES, openShop, outcomes } from './shop.ts';

const { primary, pgweir, costsOf } = await openShop();

const FORMS: Record<string, (query: string) => string> = {
  SELECT: (query) => query,
  'a commented SELECT in parentheses': (query) => `/* é */ ; (${query}) ; -- done`,
  INSERT: (query) => `INSERT INTO marks SELECT length(q::text) FROM (${query}) q`,
  UPDATE: (query) => `UPDATE marks SET n = 2 WHERE n = 1 AND EXISTS (${query}) RETURNING (${query})`,
  'a writing CTE': (query) => `WITH gone AS (DELETE FROM marks WHERE false) ${query}`,
  'CREATE TABLE AS': (query) => `CREATE TABLE made AS ${query}`,
  'SELECT INTO': (query) => `SELECT * INTO made FROM (${query}) q`,
  'CREATE MATERIALIZED VIEW': (query) => `CREATE MATERIALIZED VIEW viewed AS ${query}`,
  'COPY (query)': (query) => `COPY (${query}) TO STDOUT`,
  DECLARE: (query) => `DECLARE c CURSOR WITH HOLD FOR ${query}`,
  'EXPLAIN ANALYZE': (query) => `EXPLAIN ANALYZE ${query}`,
  'EXPLAIN (ANALYZE, COSTS OFF)': (query) => `EXPLAIN (ANALYZE, COSTS OFF) ${query}`,
};
const TIDY = 'CLOSE ALL; DROP TABLE IF EXISTS made; DROP MATERIALIZED VIEW IF EXISTS viewed';

describe.each(MODES)('in %s mode', (mode) => {
  const connect = (parameters?: Record<string, string>) => pgweir.connect({ user: 'web', database: mode, parameters });

  test.each(Object.entries(FORMS))('%s is held to the limit, however it is sent', async (_, form) => {
    const client = await connect();
    const ways = [
      (sql: string) => client.query(sql),
      (sql: string) => client.exchange(msg.run(sql), msg.sync()),
      (sql: string) =>
        client.exchange(
          msg.close('S', 's'),
          msg.parse(sql, 's'),
          msg.bind({ statement: 's' }),
          msg.execute(),
          msg.sync(),
        ),
      (sql: string) => client.query(`SELECT 1; ${sql}`),
    ];
    for (const send of ways) {
      expect(errorOf(await send(form(COSTLY)))?.message).toBe('plan cost limit exceeded');
      expect(errorOf(await send(form(CHEAP)))).toBeUndefined();
      if (/made|viewed|CURSOR/.test(form(''))) await client.rows(TIDY);
    }
  });

  test('a refusal gives the cost, the limit, the costliest node and a hint, and the connection goes on', async () => {
    const client = await connect();
    const [plan] = rowsOf(await client.query(`EXPLAIN ${COSTLY}`)).map(([line]) => /\.\.([\d.]+)/.exec(`${line}`)?.[1]);
    for (const sql of [COSTLY, COSTLY, `${COSTLY}; SELECT 1`]) {
      const replies = await client.query(sql);
      expect([typesOf(replies), statusOf(replies)]).toEqual(['EZ', 'I']);
      expect(errorOf(replies)).toEqual({
        severity: 'ERROR',
        code: '54001',
        message: 'plan cost limit exceeded',
        detail: expect.stringMatching(`costs ${plan}, and the limit is 100. Its costliest node is Seq Scan on orders `),
        hint: expect.stringContaining('statement_cost_limit'),
        position: undefined,
      });
    }
    expect(await client.value(CHEAP)).toBe('note 7');
  });

  test.skipIf(mode === 'statement').each(['SET LOCAL work_mem = 1024', 'CREATE TEMP TABLE own ()'])(
    'a refusal after %s, whose verdict nobody may reuse, takes one check',
    async (change) => {
      const name = `own_${mode}_${change.length}`;
      const costly = COSTLY.replace(' FROM', ` AS ${name} FROM`);
      expect(await outcomes(await connect(), 'BEGIN', change, costly, 'ROLLBACK')).toEqual(['ok', 'ok', '54001', 'ok']);
      expect(await costsOf(name)).toMatchObject({ checks: '1', refused: '1' });
    },
  );

  test('a text outside ASCII is checked though it is prepared just after the time zone changes', async () => {
    const client = await connect();
    await client.exchange(msg.run("SET TimeZone = 'UTC'"), msg.parse(`${COSTLY} AND note <> 'é'`, 's'), msg.sync());
    expect(codeOf(await client.exchange(msg.bind({ statement: 's' }), msg.execute(), msg.sync()))).toBe('54001');
  });

  test('a cost too great for the planner to hold is refused like any other', async () => {
    const client = await connect({ seq_page_cost: '1e308' });
    expect(await outcomes(client, 'SELECT note AS endless FROM orders', CHEAP)).toEqual(['54001', 'ok']);
    expect(Number((await costsOf('endless'))?.highest_cost)).toBeGreaterThan(1e299);
  });

  test('plain EXPLAIN, and statements that run no plan, always work', async () => {
    const client = await connect();
    const texts = [
      `EXPLAIN ${COSTLY}`,
      `EXPLAIN (ANALYZE off) ${COSTLY}; EXPLAIN ${COSTLY}`,
      `PREPARE costly AS ${COSTLY}`,
      'EXPLAIN EXECUTE costly',
      'CREATE TABLE made AS EXECUTE costly WITH NO DATA',
      `CREATE MATERIALIZED VIEW viewed AS ${COSTLY} WITH NO DATA;`,
      TIDY,
    ];
    expect(await outcomes(client, ...texts)).toEqual(texts.map(() => 'ok'));
  });

  test('one prepared statement passes for rare values and is refused for the common one', async () => {
    const client = await connect();
    await client.exchange(msg.parse(BY_CUSTOMER, 's'), msg.sync());
    const run = (value: number) =>
      client.exchange(msg.bind({ statement: 's', values: [value] }), msg.execute(), msg.sync());
    for (let value = 10; value <= 120; value += 10) expect(rowsOf(await run(value))).toEqual([[`note ${value}`]]);
    expect([codeOf(await run(0)), codeOf(await run(0)), codeOf(await run(10))]).toEqual(['54001', '54001', 'ok']);

    const binary = (value: number) =>
      client.exchange(
        msg.bind({ statement: 's', values: [Buffer.of(0, 0, 0, value)], formats: [1], resultFormats: [1] }),
        msg.execute(),
        msg.sync(),
      );
    expect([codeOf(await binary(10)), codeOf(await binary(0))]).toEqual(['ok', '54001']);
    const literal = (value: string) => BY_CUSTOMER.replace('$1', value);
    expect(await outcomes(client, literal('10'), literal('0'))).toEqual(['ok', '54001']);
  });

  test('EXECUTE is checked with its arguments, against the statement that the name stands for now', async () => {
    const client = await connect();
    await client.rows(`PREPARE p AS ${BY_CUSTOMER}`);
    expect(await outcomes(client, 'EXECUTE p(10)', 'EXECUTE p(0)', 'EXECUTE p(abs(0) + 0)')).toEqual([
      'ok',
      '54001',
      '54001',
    ]);
    expect(await outcomes(client, 'EXPLAIN ANALYZE EXECUTE p(0)', 'CREATE TABLE made AS EXECUTE p(0)')).toEqual([
      '54001',
      '54001',
    ]);
    expect(codeOf(await client.exchange(msg.run('EXECUTE p(0)'), msg.sync()))).toBe('54001');
    expect(codeOf(await client.exchange(msg.bind({ statement: 'p', values: [0] }), msg.execute(), msg.sync()))).toBe(
      '54001',
    );
    await client.rows(`DEALLOCATE p; PREPARE p (int) AS ${COSTLY}`);
    expect(await outcomes(client, 'EXECUTE p(10)', `PREPARE q AS ${COSTLY}; EXECUTE q`)).toEqual(['54001', '54001']);
  });

  test('EXECUTE of the common value is refused even after the server has settled on a generic plan', async () => {
    const client = await connect();
    await client.rows(`PREPARE settled AS ${BY_CUSTOMER}; SET plan_cache_mode = force_generic_plan`);
    expect(await outcomes(client, 'EXECUTE settled(0)', 'SELECT 1; EXECUTE settled(0)')).toEqual(['54001', '54001']);
    const show = 'SHOW plan_cache_mode';
    expect(await client.value(`EXECUTE settled(10); ${show}`)).toBe('force_generic_plan');
    const replies = await client.exchange(msg.run('EXECUTE settled(20)'), msg.run(show), msg.sync());
    expect(rowsOf(replies)).toEqual([['note 20'], ['force_generic_plan']]);
  });

  test('a refusal in a pipeline undoes its group, skips to Sync, and spares the next group', async () => {
    const client = await connect();
    await primary.sql('TRUNCATE marks');
    for (let round = 0; round < 2; round++) {
      const mark = (n: number) => msg.run('INSERT INTO marks VALUES ($1)', [n]);
      client.send(mark(1), msg.run(BY_CUSTOMER, [0]), mark(2), msg.sync(), mark(3), msg.sync());
      client.send(msg.query(COSTLY), msg.query(CHEAP));
      const replies = await client.readUntil('Z', 4);
      expect(typesOf(replies)).toBe('12C1EZ12CZEZTDCZ');
      expect(errorsOf(replies).map(({ code }) => code)).toEqual(['54001', '54001']);
    }
    expect(await primary.value("SELECT string_agg(n::text, ' ') FROM marks")).toBe('3 3');
  });

  test('a statement of a string is checked against the table that an earlier one made', async () => {
    const client = await connect();
    const make = 'CREATE TABLE made (n int); INSERT INTO made VALUES (1); SELECT n FROM made';
    const refused = await client.query(`${make}; SELECT * FROM made a, made b; SELECT 2`);
    expect([tagsOf(refused), codeOf(refused)]).toEqual([['CREATE TABLE', 'INSERT 0 1', 'SELECT 1'], '54001']);
    expect(await primary.value("SELECT to_regclass('made')")).toBeNull();
    expect(rowsOf(await client.query(`${make}; DROP TABLE made`))).toEqual([['1']]);
  });

  test('nothing is executed twice', async () => {
    const client = await connect();
    await primary.sql(`ALTER SEQUENCE counter RESTART; DROP FUNCTION IF EXISTS bump CASCADE;
      CREATE FUNCTION bump(int) RETURNS bigint LANGUAGE sql AS $$SELECT nextval('counter')$$;
      CREATE OPERATOR @# (RIGHTARG = int, FUNCTION = bump)`);
    await client.rows('PREPARE p (bigint) AS SELECT $1');
    const next = "SELECT nextval('counter')";
    const texts = [
      ...Object.values(FORMS)
        .map((form) => form(next))
        .filter((text) => !/UPDATE|INSERT|viewed|INTO made/.test(text)),
      "INSERT INTO marks VALUES (nextval('counter'))",
      "EXECUTE p(nextval('counter'))",
      'EXECUTE p(@# 1)',
      "EXPLAIN ANALYZE EXECUTE p(nextval('counter'))",
    ];
    const ways = [
      msg.query,
      (sql: string) => msg.query(`SELECT 1; ${sql}`),
      (sql: string) => Buffer.concat([msg.run(sql), msg.sync()]),
    ];
    let runs = 0;
    for (const text of texts) {
      for (const way of ways) {
        expect(errorOf(await client.exchange(way(text)))).toBeUndefined();
        expect(await client.value('SELECT last_value FROM counter'), text).toBe(`${++runs}`);
        if (/made|CURSOR/.test(text)) await client.rows(TIDY);
      }
    }
  });

  test('an EXECUTE that cannot be checked does not excuse the rest of its string', async () => {
    const client = await connect();
    await client.rows('PREPARE p (bigint) AS SELECT $1');
    expect(codeOf(await client.query(`EXECUTE p(nextval('counter')); COPY (${COSTLY}) TO STDOUT`))).toBe('54001');
  });

  test('the plan is that of the role and settings of the client', async () => {
    const [plain, hobbled] = [await connect(), await connect()];
    await hobbled.rows('SET random_page_cost = 500');
    expect([...(await outcomes(plain, CHEAP)), ...(await outcomes(hobbled, CHEAP))]).toEqual(['ok', '54001']);
    expect(await outcomes(plain, `SET LOCAL random_page_cost = 500; ${CHEAP}`, CHEAP)).toEqual(['54001', 'ok']);

    await primary.sql(`CREATE TABLE IF NOT EXISTS owned AS TABLE orders; CREATE INDEX ON owned (id); ANALYZE owned;
      ALTER TABLE owned ENABLE ROW LEVEL SECURITY; DROP POLICY IF EXISTS one ON owned;
      CREATE POLICY one ON owned USING (id = 1)`);
    const owner = await pgweir.connect({ database: mode });
    const all = 'SELECT count(*) FROM owned';
    expect([await plain.value(all), ...(await outcomes(owner, all, 'SET ROLE web', all))]).toEqual([
      '1',
      '54001',
      'ok',
      'ok',
    ]);
  });

  test("a temporary table's plan is not taken for that of the table it hides", async () => {
    const [hider, other] = [await connect(), await connect()];
    expect(await outcomes(other, COSTLY)).toEqual(['54001']);
    expect(await outcomes(hider, 'CREATE TEMP TABLE orders (note text)', COSTLY)).toEqual(['ok', 'ok']);
    expect(await outcomes(other, COSTLY)).toEqual(['54001']);
  });

  test('a plan is read in an encoding whose characters can end in a backslash', async () => {
    const client = await connect({ client_encoding: 'SJIS' });
    const table = Buffer.of(0x95, 0x5c);
    const sql = (head: string, tail: string) => Buffer.concat([Buffer.from(head), table, Buffer.from(tail)]);
    for (const tail of ['', '; SELECT 1']) {
      expect(codeOf(await client.query(sql(`${CHEAP} AND note <> '`, `'${tail}`)))).toBe('ok');
      expect(codeOf(await client.query(sql(`${COSTLY} AND note <> '`, `'${tail}`)))).toBe('54001');
    }
    expect(codeOf(await client.query(sql(`SET client_encoding = UTF8; ${COSTLY} AND note <> '`, "'")))).toBe('54001');
  });

  test.skipIf(mode === 'statement')('a refusal aborts the transaction, as far back as a savepoint', async () => {
    const client = await connect();
    await primary.sql('TRUNCATE marks');
    for (const refuse of [
      msg.query(COSTLY),
      Buffer.concat([msg.run(COSTLY), msg.sync()]),
      msg.query(`${COSTLY};${CHEAP}`),
    ]) {
      await outcomes(client, 'BEGIN', 'INSERT INTO marks VALUES (1)', 'SAVEPOINT s');
      expect(statusOf(await client.exchange(refuse))).toBe('E');
      expect(await outcomes(client, CHEAP, COSTLY, 'ROLLBACK TO s', CHEAP)).toEqual(['25P02', '25P02', 'ok', 'ok']);
      await client.exchange(refuse);
      expect(tagsOf(await client.query('COMMIT'))).toEqual(['ROLLBACK']);
    }
    expect(await primary.value('SELECT count(*)::int FROM marks')).toBe(0);
    const declare = (query: string) => `DECLARE c CURSOR FOR ${query}`;
    expect(await outcomes(client, 'BEGIN', declare(CHEAP), 'CLOSE c', declare(COSTLY))).toEqual([
      'ok',
      'ok',
      'ok',
      '54001',
    ]);
  });
});
