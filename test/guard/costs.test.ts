import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { Ledger } from '../../src/catalog/ledger.ts';
import { Costs } from '../../src/guard/costs.ts';
import { readCost } from '../../src/guard/limits.ts';
import type { Shape } from '../../src/sql/shape.ts';

setFlagsFromString('--expose-gc');
const collect: () => void = runInNewContext('gc');

function heapBytes() {
  collect();
  return process.memoryUsage().heapUsed;
}

const shape = (id: number, length: number) =>
  ({ fingerprint: `${id}`, text: Buffer.alloc(length, `${id} `).toString() }) as Shape;

test('the records of long texts do not keep those texts in memory', () => {
  const costs = new Costs(new Ledger());
  const before = heapBytes();
  for (let id = 0; id < 200; id++) costs.recordOf(shape(id, 500_000));
  expect(heapBytes() - before).toBeLessThan(10_000_000);
  expect(costs.records.size).toBe(200);
});

test('the totals keep what evicted records had counted', () => {
  const costs = new Costs(new Ledger());
  for (let id = 0; id < 6000; id++) costs.count(shape(id, 10), 'checks');
  expect([costs.records.size, costs.totals.checks]).toEqual([5000, 6000]);
});

test('a limit too great for a number is not a limit', () => {
  expect(['1e300', '1e999'].map(readCost)).toEqual([1e300, undefined]);
});
