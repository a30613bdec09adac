import { describe, expect, test } from 'vitest';
import { type Client, msg, waitFor } from '../harness/index.ts';
import { COSTLY, codeOf, MODES, openShop, outcomes } from './shop.ts';

const { primary, pgweir, costsOf } = await openShop({ users: { forgetful: { cost_verdict_ttl: 0.05 } } }, [
  'forgetful',
]);

const [INT4, NUMERIC] = [23, 1700];

describe.each(MODES)('in %s mode', (mode) => {
  const connect = () => pgweir.connect({ user: 'web', database: mode });
  const run = async (client: Client, sql: string, values: (number | null)[], types: number[] = []) =>
    codeOf(await client.exchange(msg.parse(sql, '', types), msg.bind({ values }), msg.execute(), msg.sync()));

  test('a scan that one LIMIT lets run to its end does not speak for another LIMIT', async () => {
    const sql = (limit: number) => `SELECT note AS stopped_${mode} FROM orders WHERE id = 5.0 LIMIT ${limit}`;
    expect(await outcomes(await connect(), sql(999_999), sql(0))).toEqual(['54001', 'ok']);
  });

  test('one verdict serves every value of a whole unique key, and every client', async () => {
    const sql = (value: string) => `SELECT note AS keyed_${mode} FROM orders WHERE id = ${value}`;
    for (const client of [await connect(), await connect()]) {
      for (let id = 1; id <= 5; id++) {
        expect([await client.value(sql(`${id}`)), await run(client, sql('$1'), [id])]).toEqual([`note ${id}`, 'ok']);
      }
    }
    for (const value of ['?', '$1']) {
      expect(await costsOf(`keyed_${mode} from orders where id = ${value}`)).toMatchObject({
        calls: '10',
        checks: '1',
        highest_cost: '9',
      });
    }
  });

  test('any other verdict serves the same values alone', async () => {
    const client = await connect();
    const sql = `SELECT max(note) AS varied_${mode} FROM orders WHERE customer = $1`;
    for (const value of [10, 20, 10, 0, 20, 0]) await run(client, sql, [value]);
    expect(await costsOf(`varied_${mode}`)).toMatchObject({ calls: '6', checks: '3', refused: '2' });
  });

  test("a value's type counts, since it decides whether the index can serve", async () => {
    const client = await connect();
    const sql = 'SELECT customer FROM orders WHERE id = $1';
    const codes = [];
    for (const type of [INT4, NUMERIC, INT4]) codes.push(await run(client, sql, [7], [type]));
    expect(codes).toEqual(['ok', '54001', 'ok']);
    const literals = ['7', '7.0', '5000000000', '50000000000000000000', '8'].map((value) => sql.replace('$1', value));
    expect(await outcomes(client, ...literals)).toEqual(['ok', '54001', 'ok', '54001', 'ok']);
  });

  test('a plan that a NULL or a LIMIT cut short vouches for no other value', async () => {
    const client = await connect();
    const sql = `SELECT 1 AS short_${mode} FROM orders WHERE id = $1`;
    expect([await run(client, sql, [null], [NUMERIC]), await run(client, sql, [7], [NUMERIC])]).toEqual([
      'ok',
      '54001',
    ]);
    const limited = (rows: number) => run(client, `${sql} LIMIT $2`, [7, rows], [NUMERIC]);
    expect([await limited(1), await limited(1000)]).toEqual(['ok', '54001']);
  });

  test('a storm of one refused query does not reach the server', async () => {
    const clients = await Promise.all([1, 2, 3].map(() => pgweir.connect({ user: 'web', database: mode })));
    const sql = `${COSTLY} AND 'storm_${mode}' <> ''`;
    const requests = [
      msg.query(sql),
      Buffer.concat([msg.run(sql), msg.sync()]),
      Buffer.concat([msg.bind({ statement: 's' }), msg.describe('P'), msg.execute(), msg.sync()]),
    ];
    for (const client of clients) {
      await client.exchange(msg.parse(sql, 's'), msg.sync());
      for (const request of requests) await client.exchange(request);
    }
    const traces = async () => (await primary.log()).match(RegExp(`storm_${mode}|pgweir refused`, 'g'))?.length;
    const before = await traces();
    for (const client of clients) client.send(...Array(100).fill(Buffer.concat(requests)));
    for (const client of clients) {
      const replies = await client.readUntil('Z', 300);
      expect(replies.filter(({ type, body }) => type === 'E' && body.includes('54001'))).toHaveLength(300);
    }
    expect(before).toBeGreaterThan(0);
    expect(await traces()).toBe(before);
  });
});

// These come last: DDL made around pgweir is noticed a moment later, and then drops every verdict.
describe.each(MODES)('as things change in %s mode', (mode) => {
  const connect = (user = 'web') => pgweir.connect({ user, database: mode });

  test('a verdict falls with DDL, made through pgweir or around it', async () => {
    const table = `indexed_${mode}`;
    await primary.sql(`CREATE TABLE ${table} AS TABLE orders; ALTER TABLE ${table} OWNER TO web; ANALYZE ${table}`);
    const client = await connect();
    const sql = `SELECT note FROM ${table} WHERE id = 7`;
    const index = `CREATE UNIQUE INDEX ${table}_id ON ${table} (id)`;
    expect(await outcomes(client, sql, index, sql)).toEqual(['54001', 'ok', 'ok']);
    expect(await outcomes(client, `DROP INDEX ${table}_id`, sql)).toEqual(['ok', '54001']);
    await primary.sql(index);
    await waitFor(async () => codeOf(await client.query(sql)) === 'ok');
  });

  test('a verdict expires, so a table that has grown is noticed', async () => {
    const table = `growing_${mode}`;
    await primary.sql(`CREATE TABLE ${table} (n int)`);
    const client = await connect('forgetful');
    const sql = `SELECT count(*) FROM ${table}`;
    expect(await client.value(sql)).toBe('0');
    await primary.sql(`INSERT INTO ${table} SELECT generate_series(1, 20000)`);
    await waitFor(async () => codeOf(await client.query(sql)) === '54001');
  });
});
