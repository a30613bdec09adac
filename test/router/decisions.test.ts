import { describe, expect, test } from 'vitest';
import { type Claim, elect } from '../../src/router/election.ts';
import { Follower } from '../../src/router/follower.ts';
import { History, MAX_SAMPLES } from '../../src/router/history.ts';
import { Node } from '../../src/router/node.ts';
import { endOfLastRecord, reachable, type Wal } from '../../src/router/reading.ts';
import { ANY_STAMP, chooseReplica } from '../../src/router/route.ts';

const PAGE = 8192n;
const SEGMENT = 16n * 1024n * 1024n;
const server = { system: 'ours', startedAt: '1', pageBytes: PAGE, segmentBytes: SEGMENT, alignment: 8n };

function at(position: number, more: Partial<Wal> = {}): Wal {
  return {
    server,
    timeline: 2,
    position: BigInt(position),
    shipped: BigInt(position),
    snapshot: `${position}`,
    ...more,
  };
}

describe('a WAL position', () => {
  test.each([
    ['just past a page header', PAGE + 24n, PAGE],
    ['just past a segment header', SEGMENT + 40n, SEGMENT],
    ["a segment header's length into a later page", PAGE + 40n, PAGE + 40n],
    ['in the middle of a page', PAGE + 1000n, PAGE + 1000n],
  ])('%s is read as where replay ends', (_, insert, end) => {
    expect(endOfLastRecord(insert, server)).toBe(end);
  });

  test('flushed to the middle of a record is not expected of a standby', () => {
    expect(reachable(5n * PAGE, 5n * PAGE + 100n, server)).toBe(3n * PAGE);
    expect(reachable(5n * PAGE, 5n * PAGE, server)).toBe(5n * PAGE);
    expect(reachable(5n * PAGE + 64n, 6n * PAGE, server)).toBe(5n * PAGE + 64n);
  });
});

describe('a history', () => {
  test('gives the last stamp that a position covers, and the age of the first that it does not', () => {
    const history = new History('ours', 2);
    for (const n of [1, 2, 3]) history.add(at(100 * n), n, 1000 * n);
    expect([99n, 100n, 299n, 300n].map((replayed) => history.stampAt(replayed))).toEqual([-1, 1, 2, 3]);
    expect([100n, 200n, 300n].map((replayed) => history.lagAt(replayed, 5000))).toEqual([3000, 2000, 0]);
  });

  test('asks nothing more of a replica while no transaction ends', () => {
    const history = new History('ours', 2);
    history.add(at(100), 1, 0);
    history.add(at(900, { snapshot: '100' }), 2, 1000);
    expect([history.stampAt(100n), history.lagAt(100n, 9000)]).toEqual([2, 0]);
  });

  test('counts no lag for a commit until the primary has flushed it', () => {
    const history = new History('ours', 2);
    history.add(at(200, { shipped: 100n }), 1, 0);
    expect([history.stampAt(100n), history.lagAt(100n, 500)]).toEqual([-1, 0]);
    history.add(at(200), 1, 500);
    expect(history.lagAt(100n, 600)).toBe(600);
  });

  test('forgets the positions that a crash took back', () => {
    const history = new History('ours', 2);
    history.add(at(500), 1, 0);
    history.add(at(300), 2, 1);
    expect(history.stampAt(300n)).toBe(2);
  });

  test('stays small, at the price of slightly overstating old lag', () => {
    const history = new History('ours', 2);
    for (let n = 1; n <= 20_000; n++) history.add(at(n), n, 20 * n);
    expect(history.size).toBe(MAX_SAMPLES);
    for (const behind of [1, 50, 500, 5000, 19_000]) {
      const replayed = 20_000 - behind;
      expect(history.stampAt(BigInt(replayed))).toBeLessThanOrEqual(replayed);
      const ratio = history.lagAt(BigInt(replayed), 20 * 20_001) / (20 * behind);
      expect(ratio).toBeGreaterThanOrEqual(1);
      expect(ratio).toBeLessThan(1.2);
    }
  });
});

describe('a standby that reports an older timeline', () => {
  function observe(steps: [primary: number, standby: number][]) {
    const history = new History('ours', 2);
    const follower = new Follower(history);
    for (const [index, [primary, standby]] of steps.entries()) {
      history.add(at(primary), index + 1, 2 * index);
      follower.compare();
      follower.hear(at(standby, { timeline: 1 }), 2 * index + 1);
    }
    return follower.caughtUpTo;
  }

  test('counts once it has moved in step with the primary', () => {
    expect(observe([[100, 100]])).toBe(-1);
    expect(
      observe([
        [100, 100],
        [200, 200],
      ]),
    ).toBe(2);
  });

  test('does not count for standing where the primary passes', () => {
    expect(
      observe([
        [200, 200],
        [200, 200],
        [300, 200],
      ]),
    ).toBe(-1);
  });

  test('never counts after it was ahead of the primary', () => {
    expect(
      observe([
        [100, 500],
        [200, 500],
        [500, 500],
        [600, 600],
      ]),
    ).toBe(-1);
  });
});

describe('the election', () => {
  const claim = (name: string, timeline: number, more: Partial<Claim> = {}): Claim => ({
    name,
    timeline,
    role: 'primary',
    system: 'ours',
    startedAt: name,
    ...more,
  });

  test.each<[string, Claim[]]>([
    ['b', [claim('a', 1), claim('b', 2)]],
    ['a', [claim('a', 2), claim('b', 2, { startedAt: 'a' })]],
    ['a', [claim('a', 1), claim('b', 9, { system: 'theirs' })]],
    ['a', [claim('a', 2), claim('b', 2, { role: 'down' })]],
    ['no node is a primary', [claim('a', 1, { role: 'down' })]],
    ['a and b are both primaries on timeline 2', [claim('a', 2), claim('b', 2)]],
    ['b is the primary of another cluster', [claim('b', 1, { system: 'theirs' })]],
    ['a was superseded by b on timeline 2, which is down', [claim('a', 1), claim('b', 2, { role: 'down' })]],
  ])('%#: gives "%s"', (expected, claims) => {
    const verdict = elect(claims, 'ours');
    expect(verdict.winner === undefined ? verdict.why : verdict.winner.name).toBe(expected);
  });
});

describe('the choice of a replica', () => {
  const replica = (host: string, more: Partial<Node> = {}) =>
    Object.assign(new Node(host, 5432, 1), { role: 'replica', caughtUpTo: 5 }, more);

  test.each<[string, Partial<Node>]>([
    ['down', { role: 'down' }],
    ['the primary', { role: 'primary' }],
    ['detached', { detached: true }],
    ['short of the stamp', { caughtUpTo: 4 }],
    ['late', { lagMs: 1001 }],
    ['busier', { outstanding: 4 }],
    ['busier for its weight', { outstanding: 2, weight: 0.5 }],
  ])('passes over one that is %s', (_, flaw) => {
    expect(chooseReplica([replica('a', flaw), replica('b', { outstanding: 3 })], 5, 1000)?.host).toBe('b');
  });

  test('passes over one on another history, even with no limit on lag', () => {
    const stranger = replica('a', { caughtUpTo: -1, lagMs: Number.POSITIVE_INFINITY });
    expect(chooseReplica([stranger], ANY_STAMP, 0)).toBeUndefined();
  });
});
