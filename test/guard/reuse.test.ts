import { connect as dial } from 'node:net';
import { expect, test } from 'vitest';
import { type Client, errorOf, int32, msg, startCluster, startPgweir, waitFor } from '../harness/index.ts';
import { listen } from '../harness/listener.ts';
import { codeOf } from './shop.ts';

const cluster = await startCluster({ settings: { autovacuum: 'off' } });
const { primary } = cluster;
const USERS = ['web', 'forgetful', 'summed', 'alone'];
/** Customer 0 has nine orders in ten; each of 10, 20, 30… has one. A scan costs about 500. */
const orders = (
  table: string,
) => `CREATE TABLE ${table} AS SELECT n AS id, CASE WHEN n % 10 = 0 THEN n ELSE 0 END AS customer,
  timestamptz '2024-01-01Z' + n * interval '1 hour' AS expires, 'note ' || n AS note FROM generate_series(1, 20000) n;
  ALTER TABLE ${table} ADD PRIMARY KEY (id); CREATE INDEX ON ${table} (customer); CREATE INDEX ON ${table} (expires); ANALYZE ${table};`;
await primary.sql(`${USERS.map((name) => `CREATE ROLE ${name} LOGIN;`).join('')}
  ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC; ${['orders', 'drifts', 'reindexed'].map(orders).join('')}
  CREATE TABLE customers AS SELECT generate_series(0, 20000, 10) AS id; ALTER TABLE customers ADD PRIMARY KEY (id); ANALYZE customers;
  CREATE SCHEMA api; GRANT USAGE ON SCHEMA api TO PUBLIC; CREATE TABLE people (LIKE customers INCLUDING ALL);
  INSERT INTO people TABLE customers; ANALYZE people;
  CREATE VIEW api.people AS SELECT p.id, note FROM people p JOIN orders ON customer = p.id`);

/** All that pgweir has sent to the server. */
const sent: Buffer[] = [];
const server = await listen((near) => {
  const far = dial(primary.port, primary.host).setNoDelay();
  near.setNoDelay().on('data', (chunk: Buffer) => sent.push(chunk));
  near.pipe(far.on('error', () => near.destroy())).pipe(near.on('error', () => far.destroy()));
});
const pgweir = await startPgweir({
  cluster,
  server,
  settings: { pool_mode: 'transaction', statement_cost_limit: 150, cost_verdict_ttl: 600 },
  users: {
    postgres: { statement_cost_limit: 0 },
    forgetful: { cost_verdict_ttl: 1 },
    summed: { statement_cost_limit: 0, transaction_cost_limit: 100 },
    alone: { pool_mode: 'session', pool_size: 1 },
  },
  userlist: Object.fromEntries(USERS.map((name) => [name, 'unused'])),
});

const rowsOf = async (command: string, alias: string) =>
  (await pgweir.console(command)).filter(({ query }) => query?.includes(` ${alias} `));
const checksOf = async (alias: string) =>
  (await rowsOf('SHOW COSTS', alias)).reduce((sum, { checks }) => sum + Number(checks), 0);
const request = (sql: string, ...values: (string | number)[]) => Buffer.concat([msg.run(sql, values), msg.sync()]);
const run = async (client: Client, bytes: Buffer) => codeOf(await client.exchange(bytes));

/** Calls with new values until one is not checked. Gives the number of the next. */
async function untilReused(client: Client, alias: string, call: (n: number) => Buffer) {
  let n = 0;
  await waitFor(async () => {
    client.send(...Array.from({ length: 12 }, () => call(++n)));
    expect(errorOf(await client.readUntil('Z', 12))).toBeUndefined();
    const before = await checksOf(alias);
    expect(await run(client, call(++n))).toBe('ok');
    return (await checksOf(alias)) === before;
  });
  return n + 1;
}

const list = (length: number, from: number) => Array.from({ length }, (_, at) => 10 * (from + at));
const binary = (sql: string, value: Buffer) =>
  Buffer.concat([msg.parse(sql, '', [20]), msg.bind({ values: [value], formats: [1] }), msg.execute(), msg.sync()]);

test.each<[string, (alias: string, n: number, costly: boolean) => Buffer]>([
  [
    'common_value',
    (as, n, costly) => request(`SELECT note AS ${as} FROM orders WHERE customer = $1`, costly ? '-00' : n),
  ],
  [
    'common_literal',
    (as, n, costly) => msg.query(`SELECT note AS ${as} FROM orders WHERE customer = ${costly ? 0 : n}`),
  ],
  [
    'common_binary',
    (as, n, costly) => binary(`SELECT note AS ${as} FROM orders WHERE customer = $1`, int32(0, costly ? 0 : n)),
  ],
  [
    'common_string',
    (as, n, costly) => msg.query(`SELECT note AS ${as} FROM orders WHERE customer = '${costly ? 0 : n}'`),
  ],
  [
    'common_through_join',
    (as, n, costly) =>
      request(`SELECT 1 AS ${as} FROM customers c JOIN orders ON customer = c.id WHERE c.id = $1`, costly ? 0 : n),
  ],
  [
    'wide_range',
    (as, n, costly) =>
      request(`SELECT max(note) AS ${as} FROM orders WHERE id BETWEEN $1 AND $2`, 500 + n, costly ? 19_000 : 520 + n),
  ],
  [
    'large_limit',
    (as, n, costly) => request(`SELECT $1 AS ${as} FROM orders LIMIT $2`, n, costly ? 19_000 : 1 + (n % 5)),
  ],
  [
    'long_list',
    (as, n, costly) => msg.query(`SELECT note AS ${as} FROM orders WHERE customer IN (${list(costly ? 900 : 3, n)})`),
  ],
  [
    'long_array',
    (as, n, costly) =>
      request(`SELECT note AS ${as} FROM orders WHERE customer = ANY ($1)`, `{${list(costly ? 900 : 3, n)}}`),
  ],
])('a %s is refused after a thousand cheap calls that were hardly checked', async (alias, call) => {
  const client = await pgweir.connect({ user: 'web' });
  const next = await untilReused(client, alias, (n) => call(alias, n, false));
  const before = await checksOf(alias);
  client.send(...Array.from({ length: 1000 }, (_, n) => call(alias, next + n, false)));
  expect(errorOf(await client.readUntil('Z', 1000))).toBeUndefined();
  expect((await checksOf(alias)) - before).toBeLessThan(10);
  expect(await run(client, call(alias, 1, true))).toBe('54001');
});

test('a unique key vouches for any further condition, but only while its index can serve', async () => {
  const client = await pgweir.connect({ user: 'web' });
  const sql = (id: string, n: number) =>
    msg.query(
      `SELECT note AS session FROM orders WHERE (expires > '${1000 + n}-01-01T00:00:00+00:00'::timestamptz AND id = ${id})`,
    );
  const next = await untilReused(client, 'session', (n) => sql(`${n}`, n));
  const before = await checksOf('session');
  for (const n of [next, 1025, 1026, 3000]) expect(await run(client, sql(`${n}`, n))).toBe('ok');
  expect(await checksOf('session')).toBe(before);
  for (let n = 0; n < 20; n++) expect(await run(client, sql('7.0', 3000 + n))).toBe('ok');
  expect(await run(client, sql('7.0', 0))).toBe('54001');
});

test('a batch with known verdicts reaches the server just as it does with no limit', async () => {
  const sql = 'UPDATE orders AS batched SET note = note WHERE customer = $1';
  const calls = (from: number) => list(200, from).flatMap((value) => [msg.bind({ values: [value] }), msg.execute()]);
  const batch = (from: number) => Buffer.concat([msg.parse(sql), ...calls(from), msg.sync()]);
  const [limited, free] = [await pgweir.connect({ user: 'web' }), await pgweir.connect()];
  await untilReused(limited, 'batched', (n) => request(sql, n));
  await run(free, request(sql, 1));
  for (const client of [free, limited]) {
    sent.length = 0;
    expect(await run(client, batch(500))).toBe('ok');
    // pgweir waits for the server only after a Flush or a Sync, and there is none within the batch.
    expect(Buffer.concat(sent).includes(batch(500))).toBe(true);
  }
});

test('reads with known verdicts share a backend', async () => {
  const clients = await Promise.all(list(20, 0).map(() => pgweir.connect({ user: 'web' })));
  const call = (n: number) => request('SELECT note AS shared FROM orders WHERE customer = $1', n);
  let n = await untilReused(clients[0], 'shared', call);
  await waitFor(async () => {
    // On a busy machine, only a read that runs alone is seen to be short.
    for (let alone = 0; alone < 20; alone++) await run(clients[0], call(n++));
    await Promise.all(clients.map((client) => run(client, call(n++))));
    return Number((await rowsOf('SHOW QUERIES', 'shared'))[0].batched) > 0;
  });
});

test('a session that holds the only backend gets statistics too', async () => {
  const client = await pgweir.connect({ user: 'alone' });
  const call = (n: number) => request('SELECT note AS lonely FROM orders WHERE customer = $1', n);
  await untilReused(client, 'lonely', call);
  expect(await run(client, call(0))).toBe('54001');
});

test('a transaction is charged the cost of each call, and not a bound on it', async () => {
  const client = await pgweir.connect({ user: 'summed' });
  const call = (n: number) => request('SELECT note AS summed FROM orders WHERE customer = $1', n);
  const next = await untilReused(client, 'summed', call);
  const direct = await primary.value('EXPLAIN SELECT note FROM orders WHERE customer = 1');
  const affordable = Math.floor(100 / Number(/\.\.([\d.]+)/.exec(direct)[1]));
  await client.query('BEGIN');
  const codes = [];
  for (let n = 0; n <= affordable; n++) codes.push(await run(client, call(next + n)));
  expect(codes).toEqual([...Array(affordable).fill('ok'), '54001']);
});

test('a view is not taken for the table of its name', async () => {
  const client = await pgweir.connect({ user: 'web', parameters: { search_path: 'api' } });
  const call = (n: number) => request('SELECT note FROM people WHERE id = $1', n);
  for (let n = 1; n <= 12; n++) await run(client, call(n));
  // Models are made one at a time, so by now that of the view has had its turn.
  await untilReused(client, 'later', (n) => request('SELECT 1 AS later FROM public.orders WHERE customer = $1', n));
  expect([await run(client, call(13)), await run(client, call(0))]).toEqual(['ok', '54001']);
});

test('new statistics end a verdict within its time to live', async () => {
  const client = await pgweir.connect({ user: 'forgetful' });
  const call = (n: number) => request('SELECT max(note) AS drifting FROM drifts WHERE customer = $1', n);
  let n = 10 + (await untilReused(client, 'drifting', call));
  await primary.sql('UPDATE drifts SET customer = -7 WHERE id % 2 = 1; ANALYZE drifts (customer)');
  await waitFor(async () => (await run(client, call(n++))) === 'ok' && (await run(client, call(-7))) === '54001');
});

test('DDL ends it at once', async () => {
  const client = await pgweir.connect({ user: 'web' });
  const call = (n: number) => request('SELECT note AS unindexed FROM reindexed WHERE customer = $1', n);
  const next = await untilReused(client, 'unindexed', call);
  await (await pgweir.connect()).rows('DROP INDEX reindexed_customer_idx');
  expect(await run(client, call(next))).toBe('54001');
});

test('a NULL, for which the planner drops a strict function, vouches for no other value', async () => {
  await primary.sql(
    "CREATE FUNCTION dear(text) RETURNS text LANGUAGE plpgsql STABLE STRICT COST 1e6 AS 'BEGIN RETURN $1; END'",
  );
  const client = await pgweir.connect({ user: 'web' });
  const call = (note: string | null, n: number) =>
    Buffer.concat([msg.run('UPDATE orders AS strictly SET note = dear($1) WHERE id = $2', [note, -n]), msg.sync()]);
  const n = await untilReused(client, 'strictly', (each) => call(null, each));
  expect(await run(client, call('x', n))).toBe('54001');
});

test('the rows that a subquery skips vouch for no rows that it keeps', async () => {
  const client = await pgweir.connect({ user: 'web' });
  const page = (limit: number, offset: number) =>
    request(
      'SELECT (SELECT note FROM orders WHERE id = s.id) FROM (SELECT id FROM customers LIMIT $1 OFFSET $2) s',
      limit,
      offset,
    );
  // By the time that a later shape has its model, this one would have had its own.
  for (let n = 0; n < 30; n++) expect(await run(client, page(1, 1500 + n))).toBe('ok');
  await untilReused(client, 'later', (n) => request('SELECT note AS later FROM orders WHERE customer = $1', n));
  for (let n = 30; n < 35; n++) expect(await run(client, page(1, 1500 + n))).toBe('ok');
  expect(await run(client, page(1500, 0))).toBe('54001');
});
