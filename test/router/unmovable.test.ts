import { expect, test } from 'vitest';
import { errorOf, waitFor } from '../harness/index.ts';
import { startSite } from './site.ts';

const site = await startSite();
const { pgweir } = await site.startWarm();

test.each([
  ['SELECT pg_advisory_lock(1)', '0A000'],
  ['SELECT pg_advisory_xact_lock(1)', '0A000'],
  ['DECLARE c CURSOR WITH HOLD FOR SELECT 1', '0A000'],
  ['SELECT setseed(0.5)', '0A000'],
  ["COMMIT; UPDATE t SET v = 'c'", '25006'],
])('in a transaction that cannot leave its replica, %s gives %s, and works after it', async (sql, code) => {
  const client = await pgweir.app();
  await waitFor(async () => {
    for (const text of ['ROLLBACK', 'BEGIN READ ONLY', 'SELECT now()']) await client.rows(text);
    return (await site.where(client)) === 'replica';
  });
  expect(errorOf(await client.query(sql))?.code).toBe(code);
  await client.rows('ROLLBACK');
  expect(errorOf(await client.query(sql))).toBeUndefined();
  await client.rows('DISCARD ALL');
});
