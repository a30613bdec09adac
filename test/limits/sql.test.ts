import { beforeEach, describe, expect, test } from 'vitest';
import { READ, RESET, WRITE } from '../cache/caching.ts';
import { type Client, differential, errorOf, msg, rowsOf, startCluster, tagsOf } from '../harness/index.ts';
import { MB, startCapped, times } from './capped.ts';

const cluster = await startCluster({ settings: { max_stack_depth: '7MB', jit: 'off' } });
const pgweir = await startCapped(cluster);

/** Conditions that are true, and too much for some step of the analysis. */
const UNREADABLE: [string, string][] = [
  ['over a megabyte of literal', `'${'x'.repeat(2 * MB)}' <> ''`],
  ['over a megabyte of tokens', `EXISTS (SELECT 1 AS ${'x'.repeat(MB)})`],
  ['more tokens than the heap has room for', `(true${' OR((((((((false))))))))'.repeat(20_000)})`],
  ['a chain of 9,000 operators', `1${'+1'.repeat(9000)} > 0`],
  ['calls nested 3,000 deep', `${'abs('.repeat(3000)}1${')'.repeat(3000)} = 1`],
];

const PROTOCOLS = [
  ['a Query', (client: Client, sql: string) => client.query(sql)],
  ['a Parse', (client: Client, sql: string) => client.exchange(msg.run(sql), msg.sync())],
] as const;

beforeEach(async () => {
  await (await pgweir.connect()).rows(RESET);
});

describe.each(PROTOCOLS)('in %s', (_, run) => {
  test.for(UNREADABLE)('a write with %s runs, and its table is not served from the cache', ([, condition]) =>
    pgweir.besideOthers(async (client) => {
      const reader = await pgweir.connect();
      expect(await pgweir.cached(reader, READ)).toBe('old');
      const replies = await run(client, `${WRITE} AND ${condition}`);
      expect([errorOf(replies), tagsOf(replies)]).toEqual([undefined, ['UPDATE 1']]);
      expect(await reader.value(READ)).toBe('new');
    }),
  );

  test.for(UNREADABLE)('a read with %s is never cached', async ([, condition]) => {
    const client = await pgweir.connect();
    await pgweir.expectNoHit(async () =>
      expect(rowsOf(await run(client, `${READ} AND ${condition}`))).toEqual([['old']]),
    );
  });
});

describe('with one backend for all', async () => {
  const single = await startCapped(cluster, { settings: { default_pool_size: 1 } });
  const SHOW = `SELECT concat(current_setting('work_mem'), current_setting('app.early', true),
    current_setting('app.late', true))`;

  test.for(UNREADABLE)('settings made beside %s follow their client and reach no other', async ([, condition]) => {
    const [client, other] = [await single.connect(), await single.connect()];
    await client.rows(`SET app.early = ' early'; SELECT ${condition}; SET work_mem = '77MB'; SET app.late = ' late'`);
    expect([await other.value(SHOW), await client.value(SHOW)]).toEqual(['4MB', '77MB early late']);
  });
});

test('SQL too deep for the server gets its error', async () => {
  const sql = `SELECT ${'('.repeat(20_000)}1${')'.repeat(20_000)}`;
  const replies = await differential(pgweir, (client) => client.query(sql));
  expect(errorOf(replies)?.code).toBe('42601');
});

test('strings whose analyses would fill the heap between them all run', () =>
  pgweir.besideOthers(async (client) => {
    for (let i = 0; i < 3; i++)
      expect(await client.value(`${'SELECT;'.repeat(50_000)} SELECT ${i} c${i}`)).toBe(`${i}`);
  }));

test('a write after more texts than pgweir looks ahead at still invalidates', async () => {
  const [client, reader] = [await pgweir.connect(), await pgweir.connect()];
  expect(await pgweir.cached(reader, READ)).toBe('old');
  const replies = await client.exchange(...times(300, () => msg.run(READ)), msg.run(WRITE), msg.run(READ), msg.sync());
  expect(rowsOf(replies).join()).toBe(`${'old,'.repeat(300)}new`);
  expect(await reader.value(READ)).toBe('new');
});
