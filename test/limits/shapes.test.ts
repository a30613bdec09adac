import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { expect, test } from 'vitest';
import { Catalog } from '../../src/catalog/catalog.ts';
import { parseSql } from '../../src/sql/parser.ts';
import { readSyntax } from '../../src/sql/read-syntax.ts';
import type { Shape } from '../../src/sql/shape.ts';
import { shape } from '../sql/support.ts';
import { times } from './capped.ts';

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

function liveHeap() {
  collectGarbage();
  return process.memoryUsage().heapUsed;
}

const weightOf = (shapes: Shape[]) => shapes.reduce((sum, { weight }) => sum + weight, 0);

test.for([
  ['one short statement', 1000, (i: number) => `SELECT id AS c${i}, v FROM t WHERE id = $1`],
  ['many statements', 40, (i: number) => `TABLE t${i};`.repeat(50)],
  ['many columns', 100, (i: number) => `SELECT ${times(200, (n) => `t.c${n}`)} FROM t${i} t`],
  ['many calls', 60, (i: number) => `SELECT ${times(200, () => 'f()')} FROM t${i}`],
  ['many tables', 60, (i: number) => `SELECT FROM t${i}, ${times(200, (n) => `t${n}`)}`],
] as const)('a shape of %s keeps alive about what it is counted for', async ([, count, text]) => {
  const catalog = new Catalog();
  const analyse = async (i: number) => {
    const own = shape(text(i));
    await Promise.all([readSyntax(own), catalog.resolveLocally(own), own.fingerprint]);
    return own;
  };
  // The first ones pay for loading the parser and compiling code.
  await Promise.all(times(count, analyse));
  const ratios: number[] = [];
  // Compiled code and grown tables land in the heap too, at moments of V8's choosing, so one round can be far off.
  for (let round = 1; round <= 3; round++) {
    const before = liveHeap();
    const shapes = await Promise.all(times(count, (i) => analyse(round * count + i)));
    ratios.push((liveHeap() - before) / weightOf(shapes));
  }
  expect(ratios.sort((a, b) => a - b)[1]).toBeLessThan(1.5);
});

test('heavy shapes are forgotten long before the table has its number of them', () => {
  const text = (i: number) => `TABLE t${i};`.repeat(2000);
  const shapes = times(30, (i) => shape(text(i)));
  expect([shape(text(29)) === shapes[29], shape(text(0)) === shapes[0]]).toEqual([true, false]);
});

test('a text whose tree is over 8 MB is not understood, and a tenth of it is', async () => {
  const understood = async (terms: number) => (await readSyntax(shape(`SELECT 1${',a<b'.repeat(terms)}`))).understood;
  expect([await understood(3500), await understood(35_000)]).toEqual([true, false]);
});

test.for([
  [1024, 5000],
  [16, 1024 * 1024],
] as const)('when %i texts of %i bytes wait for the parser, the next is turned away', async ([count, length]) => {
  const text = 'SELECT'.padEnd(length);
  const trees = await Promise.all(times(count + 1, () => parseSql(text)));
  expect(trees.indexOf(undefined)).toBe(count);
});
