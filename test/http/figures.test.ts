import { describe, expect, test } from 'vitest';
import { duration } from '../../src/admin/http/browser/format.ts';
import { pointBetween, quantile } from '../../src/admin/http/browser/rates.ts';
import { metricsReply } from '../../src/admin/http/metrics.ts';
import { LIMITS, mergeSnapshots } from '../../src/admin/snapshot-merge.ts';
import { database, node, pool, query, snapshot } from './snapshots.ts';
import { seriesIn } from './support.ts';

const many = <T>(length: number, make: (at: number) => T) => Array.from({ length }, (_, at) => make(at));

describe('merging the snapshots of workers', () => {
  test('counters and histograms add up by database, and the inputs stay as they were', () => {
    const queryTimes = { counts: [1, 2, 3], sumMs: 70 };
    const all = [
      snapshot({ batches: 2, databases: [database('a', 6, { queryTimes, pins: { 'held cursor': 1 } })] }),
      snapshot({
        batches: 3,
        databases: [database('b', 1), database('a', 4, { pins: { 'held cursor': 2, 'advisory lock': 1 } })],
      }),
    ];
    const before = structuredClone(all);
    expect(mergeSnapshots(all)).toMatchObject({
      workers: 2,
      batches: 5,
      databases: [
        {
          database: 'a',
          counters: { queries: 10 },
          cache: { hits: 10 },
          queryTimes: { counts: [5, 2, 3], sumMs: 70 },
          pins: { 'held cursor': 3, 'advisory lock': 1 },
        },
        database('b', 1),
      ],
    });
    expect(all).toEqual(before);
  });

  test('delays and waits are the worst, and what the process has is counted once', () => {
    const merged = mergeSnapshots([
      snapshot({ eventLoopDelayMs: 3, pools: [pool('web', 2, 500)] }),
      snapshot({ eventLoopDelayMs: 40, shuttingDown: true, pools: [pool('web', 3, 100)] }),
    ]);
    expect(merged).toMatchObject({ eventLoopDelayMs: 40, shuttingDown: true, residentBytes: 50, maxClients: 100 });
    expect(merged.pools).toMatchObject([{ clients: { waiting: 5 }, backends: { idle: 4 }, longestWaitMs: 500 }]);
  });

  test.each([
    [null, null, null],
    [null, true, true],
    [true, null, true],
    [true, false, false],
    [false, true, false],
  ])('feeds that are %s and %s make one that is %s', (one, other, merged) => {
    const all = [one, other].map((feedLive) => snapshot({ databases: [database('a', 0, { feedLive })] }));
    expect(mergeSnapshots(all).databases[0]?.feedLive).toBe(merged);
  });

  test('a node is listed once, as a worker that has probed it knows it, with the reads of all', () => {
    const nodes = [node({ role: 'unknown', takes: 'nothing', lagMs: null }), node(), node()];
    const merged = mergeSnapshots(nodes.map((each) => snapshot({ nodes: [each] })));
    expect(merged.nodes).toEqual([node({ reads: 30, outstanding: 3 })]);
  });

  test('databases and pools past the limit are added up under one name, which loses no count', () => {
    const worker = (prefix: string) =>
      snapshot({
        databases: many(150, (at) => database(prefix + at, 1)),
        pools: many(150, (at) => pool(prefix + at, 1)),
      });
    const { databases, pools } = mergeSnapshots([mergeSnapshots([worker('a')]), mergeSnapshots([worker('b')])]);
    expect([databases.length, pools.length]).toEqual([LIMITS.databases + 1, LIMITS.pools + 1]);
    expect(databases.at(-1)).toMatchObject({ database: '(other)', counters: { queries: 200 } });
    expect(pools.at(-1)).toMatchObject({ database: '(other)', user: '(other)', clients: { waiting: 100 } });
  });

  test('top queries are cut again, and keep a shape that is always cached and one that is always refused', () => {
    const slow = (from: number) => many(60, (at) => query(`slow ${from + at}`, { calls: 9, totalMs: from + at }));
    const { queries } = mergeSnapshots([
      snapshot({ queries: [...slow(100), query('shared', { totalMs: 150 }, 7), query('cached', { calls: 99 })] }),
      snapshot({ queries: [...slow(200), query('shared', { totalMs: 150 }, 4), query('refused', { overLimit: 1 })] }),
    ]);
    expect(queries[0]).toEqual(query('shared', { calls: 2, totalMs: 300 }, 7));
    expect(queries.map(({ text }) => text).slice(-2)).toEqual(['cached', 'refused']);
    expect(queries.map(({ text }) => text)).not.toContain('slow 200');
  });

  test('the oldest pinned clients are kept', () => {
    const client = { database: 'app', user: 'web', address: 'unix', application: '', reasons: [] };
    const worker = (first: number) =>
      snapshot({ pinned: many(50, (at) => ({ ...client, id: at, connectedAt: first + 2 * at })) });
    const { pinned } = mergeSnapshots([worker(1), worker(0)]);
    expect(pinned.map(({ connectedAt }) => connectedAt)).toEqual(many(LIMITS.pinned, Number));
  });
});

test('a histogram is exported in seconds with cumulative buckets, and a name cannot break out of its label', async () => {
  const queryTimes = { counts: [1, 2, 3], sumMs: 70 };
  const { body } = await metricsReply(snapshot({ databases: [database('a"\n\\', 6, { queryTimes })] }));
  const label = String.raw`database="a\"\n\\"`;
  expect(seriesIn(`${body}`)).toMatchObject({
    [`pgweir_query_duration_seconds_bucket{${label},le="0.001"}`]: 1,
    [`pgweir_query_duration_seconds_bucket{${label},le="0.01"}`]: 3,
    [`pgweir_query_duration_seconds_bucket{${label},le="+Inf"}`]: 6,
    [`pgweir_query_duration_seconds_count{${label}}`]: 6,
    [`pgweir_query_duration_seconds_sum{${label}}`]: 0.07,
  });
});

describe("the page's arithmetic", () => {
  test('rates come from the difference of two snapshots, and never go below zero', () => {
    const before = snapshot({ databases: [database('a', 100), database('reset', 900), database('gone', 50)] });
    const databases = [database('a', 300), database('reset', 0), database('new', 20)];
    const after = snapshot({ takenAt: 3000, databases, pools: [pool('web', 2), pool('jobs', 3)] });
    expect(pointBetween(before, after)).toMatchObject({ queries: 110, median: 0.5, hitRatio: 1, waiting: 5, busy: 2 });
    expect(pointBetween(after, after)).toMatchObject({ queries: 0, median: null, hitRatio: null });
  });

  test('a quantile is interpolated in its bucket, and stops at the last bound', () => {
    expect([0.25, 0.5, 0.99].map((share) => quantile(share, [2, 4, 2], [1, 10]))).toEqual([1, 5.5, 10]);
  });

  test('a duration takes the unit that suits it', () => {
    const shown = [0, 0.25, 1.234, 56.78, 1500, 600_000, 36_000_000].map(duration);
    expect(shown).toEqual(['0 ms', '250 µs', '1.2 ms', '56.8 ms', '1.5 s', '10 min', '10 h']);
  });
});
