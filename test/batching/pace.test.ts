import { expect, test } from 'vitest';
import { Pace } from '../../src/pool/pace.ts';

function qualified() {
  const pace = new Pace();
  for (let run = 0; run < 3; run++) pace.note(0.1, 100, 1000);
  return pace;
}

test('many batches held up at one moment do not ban a kind, but stalls at four moments do', () => {
  const pace = qualified();
  for (let batch = 0; batch < 10; batch++) pace.strike(1000 + batch);
  expect(pace.fits(1010)).toBe(true);
  for (const now of [1100, 1200, 1300]) pace.strike(now);
  expect(pace.fits(1300)).toBe(false);
});

test('a long stall bans a kind only when none of it gets through', () => {
  const pace = qualified();
  pace.block(1005);
  expect(pace.fits(1005)).toBe(true);
  pace.block(1040);
  expect(pace.fits(1040)).toBe(false);
});

test.for([
  ['quick', 0.05, 0.05],
  ['slow', 1.5, 1.5],
] as const)("a %s kind's cost leaves out a delay that whole batches share", ([, gap, cost]) => {
  const pace = new Pace();
  for (let batch = 0; batch < 100; batch++) {
    pace.note(4 + gap, 100, 1000);
    pace.noteGap(gap);
    pace.note((4 + 2 * gap) / 2, 100, 1000);
  }
  expect(pace.costMs).toBeCloseTo(cost);
});
