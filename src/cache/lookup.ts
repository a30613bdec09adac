/** How the cache can serve a read. Nothing here changes anything. */

import { lastChange } from '../catalog/rows/last-change.ts';
import type { OwnWrites } from '../catalog/rows/own-writes.ts';
import type { Feed } from './feed/feed.ts';
import type { Entry, Fill, Read, ResultCache } from './result-cache.ts';

/** What a client's read may be given, and what it has waited for already. */
export interface Demand {
  /** The client must see every commit up to this stamp, wherever it was made. */
  readonly orderedAt: number;
  /** It must see these, even in rows that an entry lacks because a commit made elsewhere has not been heard of. */
  readonly ownWrites: Readonly<OwnWrites> | undefined;
  /** It must see every commit made before it arrived. */
  readonly global: boolean;
  /** Whether the feed has been shown to be up to date since then. */
  readonly feedProven: boolean | undefined;
  /** It may wait for another client's run of the same read. */
  readonly mayJoin: boolean;
  readonly askedShared: boolean;
}

export interface Tiers {
  readonly cache: ResultCache;
  readonly feed: Pick<Feed, 'heardUpTo' | 'mode'> | undefined;
  readonly shared: { readonly live: boolean } | undefined;
}

export type Lookup =
  | { readonly kind: 'hit'; readonly entry: Entry }
  | { readonly kind: 'running'; readonly fill: Fill }
  /** `shared`: memcached may have it. `unproven`: there is an entry, which is good if the feed is up to date. */
  | { readonly kind: 'miss' | 'shared' | 'unproven' };

const MISS: Lookup = { kind: 'miss' };

export function lookUp({ cache, feed, shared }: Tiers, read: Read, demand: Demand, now: number): Lookup {
  const oldest = isHeard(feed, demand.orderedAt) ? Number.NEGATIVE_INFINITY : demand.orderedAt;
  const entry = cache.peek(read, now);
  if (entry !== undefined && entry.stamp >= oldest && !mayHideOwnWrite(entry, read, demand, feed)) {
    if (!demand.global || demand.feedProven) return { kind: 'hit', entry };
    return demand.feedProven === undefined ? { kind: 'unproven' } : MISS;
  }
  const fill = demand.mayJoin && !demand.global ? cache.fillFor(read) : undefined;
  if (fill !== undefined && fill.stamp >= oldest) return { kind: 'running', fill };
  const asks = shared?.live && !demand.askedShared && cache.wouldStore(read.shape);
  return asks && (!demand.global || feed?.mode === 'wal') ? { kind: 'shared' } : MISS;
}

function mayHideOwnWrite(entry: Entry, { source }: Read, { ownWrites }: Demand, feed: Tiers['feed']): boolean {
  const plan = ownWrites && entry.origin.plan;
  if (ownWrites === undefined || plan === undefined) return false;
  const tables = ownWrites.since(plan, Math.max(entry.stamp, feed?.heardUpTo ?? 0));
  if (tables.length === 0) return false;
  const searched = { plan: { ...plan, tables }, lists: entry.dependencies?.lists ?? [], rows: -1 };
  return lastChange(source.ledger.rows, searched, entry.stamp) > entry.stamp;
}

/** For a dry run, whose clients wait for nothing. The feed is proved only if the server's answer turns out to differ. */
export function withoutWaits(demand: Demand, feed: Tiers['feed']): Demand {
  return { ...demand, feedProven: feed?.mode === 'wal', mayJoin: true, askedShared: true };
}

/** Whether the ledger has every commit up to `stamp`. If not, an older entry may lack one. */
function isHeard(feed: Tiers['feed'], stamp: number): boolean {
  return stamp === 0 || (feed !== undefined && feed.heardUpTo >= stamp);
}
