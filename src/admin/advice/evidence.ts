/** Gathers this worker's evidence. */
import { GROWTHS } from '../../cache/shortfall.ts';
import type { Config, UserEntry } from '../../config/config.ts';
import type { Settings } from '../../config/settings.ts';
import type { Pool } from '../../pool/pool.ts';
import type { QueryRecord } from '../../telemetry/top-queries.ts';
import { type AccountView, type DatabaseView, namesOfStores, type ProxyView } from '../view.ts';
import { EVIDENCE_LIMITS } from './evidence-merge.ts';
import {
  ADVISED_SETTINGS,
  type AdvisedSetting,
  type CostEvidence,
  type DatabaseEvidence,
  type Evidence,
  type ObstacleEvidence,
  type Place,
  type PoolEvidence,
} from './evidence-types.ts';
import { samplesOf } from './pool-sampler.ts';

/** An obstacle has gone if its shape has since run this often without it, or has not run for this long. */
const CALLS_SINCE = 50;
const FORGET_MS = 3_600_000;
/** How many times `stats_period` a pool is watched before any of its backends is called unneeded. */
const SEASON_PERIODS = 60;
const USUAL_PERIOD_MS = 60_000;
const READS_TABLE = /^\(*(select|with)\b.* from /s;

export function takeEvidence(proxy: ProxyView): Evidence {
  const { directory, config } = proxy;
  const now = performance.now();
  const databases = [...directory.databases.values()].slice(0, EVIDENCE_LIMITS.databases);
  const owners = new Set(namesOfStores(databases).values());
  const { shortfall } = directory.cache;
  return {
    databases: databases.map((database): DatabaseEvidence => databaseEvidence(database, config)),
    obstacles: databases.flatMap((database): ObstacleEvidence[] => obstacleEvidence(database, now)),
    costs: databases.filter(({ name }): boolean => owners.has(name)).flatMap(costEvidence),
    pools: databases.flatMap((database): PoolEvidence[] =>
      [...database.accounts.values()].flatMap((account): PoolEvidence[] =>
        account.pools.flatMap((pool): PoolEvidence[] => poolEvidence(database, account, pool, config, now)),
      ),
    ),
    cache: {
      size: config.settings.result_cache_size,
      ceiling: Number.isFinite(proxy.cacheCeiling) ? proxy.cacheCeiling : null,
      misses: shortfall?.misses ?? 0,
      avoidable: GROWTHS.map((_, index): number => shortfall?.avoidable[index] ?? 0),
    },
  };
}

/** `[pgweir]` serves only if there is no other database, and the entry gives none of `keys` itself. */
function placeFor({ name, entry }: DatabaseView, { databases }: Config, keys: readonly string[]): Place {
  if (entry.name !== name) return { section: 'databases', name, copiesWildcard: true };
  const alone = databases.size === 1 && !keys.some((key): boolean => key in entry);
  return alone ? { section: 'pgweir' } : { section: 'databases', name };
}

function databaseEvidence(database: DatabaseView, config: Config): DatabaseEvidence {
  const { name, entry, stats, store, accounts, cluster } = database;
  // `cost_limit_action` would change what a limit means for a user who has yet to connect.
  const overrides = (key: AdvisedSetting, user: UserEntry): boolean =>
    user[key] !== undefined && (key.includes('cost_limit') || entry.user !== undefined || accounts.has(user.name));
  const users = [...config.users.values()];
  const values = ADVISED_SETTINGS.map((key): [string, unknown] => [key, entry[key] ?? config.settings[key]]);
  const counts = { statements: 0, reads: 0, readMs: 0, splittableReads: stats.splittableReads, costedCalls: 0 };
  for (const { text, calls, totalMs } of stats.top.records.values()) {
    counts.statements += calls;
    if (!READS_TABLE.test(text)) continue;
    counts.reads += calls;
    counts.readMs += totalMs;
  }
  for (const { calls } of store.costs.records.values()) counts.costedCalls += calls;
  const [flush] = store.cacheFigures.flushes.causes().sort((a, b): number => b.count - a.count);
  return {
    database: name,
    settings: Object.fromEntries(values) as Pick<Settings, AdvisedSetting>,
    place: placeFor(database, config, ADVISED_SETTINGS),
    overridden: ADVISED_SETTINGS.filter((key): boolean => users.some((user): boolean => overrides(key, user))),
    cluster: cluster?.topology?.nodes[0]?.name ?? null,
    feed: store.feed?.mode ?? null,
    counts,
    flush: flush === undefined ? null : { reason: flush.reason, fingerprint: flush.fingerprint, count: flush.count },
  };
}

function meanMs(record: QueryRecord | undefined): number {
  return record === undefined ? 0 : record.totalMs / (record.calls - record.fromCache || 1);
}

function obstacleEvidence({ name, stats }: DatabaseView, now: number): ObstacleEvidence[] {
  return [...stats.obstacles.records.values()].flatMap((record): ObstacleEvidence[] => {
    const { fingerprint, text, obstacle, calls, hits, movable } = record;
    const shape = stats.top.records.get(fingerprint);
    if (now - record.lastAt > FORGET_MS || (shape?.calls ?? 0) - record.shapeCalls > CALLS_SINCE) return [];
    const counts = { calls, hits, movable, queries: stats.queries - record.queriesBefore, ms: calls * meanMs(shape) };
    return [{ database: name, fingerprint, text, obstacle, counts }];
  });
}

function costEvidence({ name, store, stats }: DatabaseView): CostEvidence[] {
  const costliest = [...store.costs.records.values()].sort((a, b): number => b.highestCost - a.highestCost);
  return costliest.slice(0, EVIDENCE_LIMITS.costs).map(
    ({ fingerprint, text, highestCost, calls, overLimit }): CostEvidence => ({
      database: name,
      fingerprint,
      text,
      highestCost,
      counts: { calls, overLimit, ms: stats.top.records.get(fingerprint)?.totalMs ?? 0 },
    }),
  );
}

function poolEvidence(
  database: DatabaseView,
  account: AccountView,
  pool: Pool,
  config: Config,
  now: number,
): PoolEvidence[] {
  const record = samplesOf(pool);
  if (record === undefined) return [];
  const { user } = account;
  const { settings } = pool;
  const { betweenSamples, activeSamples, starvedSamples, mostWaiting, mostInUse, hogs, since } = record;
  const placeOf = (key: keyof UserEntry, ...others: string[]): Place =>
    config.users.get(user.name)?.[key] === undefined
      ? placeFor(database, config, [key, ...others])
      : { section: 'users', name: user.name };
  const quotas = [database.quota.limit, user.quota.limit].filter((limit): boolean => limit > 0);
  const evidence: PoolEvidence = {
    database: database.name,
    user: user.name,
    node: account.nodeOf(pool) ?? '',
    size: settings.pool_size,
    minimum: settings.min_pool_size,
    share: settings.query_share_limit,
    portable: settings.pool_mode !== 'session',
    ceiling: quotas.length === 0 ? 0 : Math.min(...quotas),
    sizePlace: placeOf('pool_size', 'min_pool_size'),
    sharePlace: placeOf('query_share_limit'),
    modePlace: placeOf('pool_mode'),
    open: pool.backends.size,
    seasoned: now - since >= SEASON_PERIODS * (settings.stats_period || USUAL_PERIOD_MS),
    watchedMs: now - since,
    betweenSamples,
    activeSamples,
    starvedSamples,
    mostWaiting,
    mostInUse,
    hogs: [...hogs],
  };
  return [evidence];
}
