import { setTimeout as delay } from 'node:timers/promises';
import { Feed } from '../../cache/feed/feed.ts';
import { feedSecret } from '../../cache/feed/row-seal.ts';
import type { Servers } from '../../cache/shared/servers.ts';
import { SharedTier } from '../../cache/shared/tier.ts';
import { Effect } from '../../catalog/effects.ts';
import { ANY_WRITE, presentStamp } from '../../catalog/ledger.ts';
import type { Store } from '../../session/service.ts';
import type { AccountHandle } from './account-handle.ts';
import { canSpare, FeedRoles, type RoleChoice } from './feed-roles.ts';

/** How long the first logins wait for the feed, so that their reads can be cached. */
const FEED_START_MS = 1000;
/** How long a database with no clients is followed. It doubles whenever a client comes soon after that. */
const FIRST_LINGER_MS = 5000;
const LONGEST_LINGER_MS = 60_000;
/** The server waits 5 s for a database to be empty. Clients that are still there after that need their cache again. */
const RELEASE_MS = 10_000;
const REVIEW_MS = 500;

const EVERYTHING = { flags: Effect.ReadsAnything, reads: [] } as const;

/** The store whose feed and shared tier a follower starts and stops. */
export interface FollowedStore extends Store {
  feed: Feed | undefined;
  shared: SharedTier | undefined;
  onNewPrimary(): void;
}

/** What a feed was started with. */
interface Run {
  readonly choice: RoleChoice;
  readonly follow: string;
  readonly since: number;
  readonly first: AccountHandle;
  /** Whether its account could spare a connection when last asked. */
  spares: boolean;
}

/** Keeps a store's feed and its probe for the shared cache running while the database has clients, and only then. */
export class Follower {
  private readonly roles: FeedRoles = new FeedRoles((account): number => this.reach(account));
  private run: Run | undefined = undefined;
  private usedAt = 0;
  private reviewedAt = 0;
  private lingerMs: number = FIRST_LINGER_MS;
  /** Why nothing is connected. */
  private absence: { readonly cause: 'idle' | 'released'; readonly since: number; readonly stamp: number } | undefined =
    undefined;
  private leaving: Promise<unknown> | undefined = undefined;

  constructor(
    private readonly store: FollowedStore,
    private readonly memcached: Servers | undefined,
  ) {}

  /** `account` has been able to log in. */
  offer(account: AccountHandle): void {
    this.roles.add(account);
    if (this.absence === undefined && this.run === undefined && this.roles.inUse) this.start();
    // A reload, or an entry that follows failovers, must not wait for the next review.
    else if (this.absence === undefined && this.run !== undefined && this.isOutdated(this.run)) this.restart();
  }

  /** A client is logging in. */
  async welcome(account: AccountHandle): Promise<void> {
    const { absence, store } = this;
    this.roles.add(account);
    this.usedAt = performance.now();
    if (absence?.cause === 'idle') {
      const soon = this.usedAt - absence.since < LONGEST_LINGER_MS;
      this.lingerMs = soon ? Math.min(this.lingerMs * 2, LONGEST_LINGER_MS) : FIRST_LINGER_MS;
    }
    if (this.run === undefined || absence !== undefined) this.start();
    while (store.feed?.live === false && performance.now() - (this.run?.since ?? 0) < FEED_START_MS) await delay(5);
  }

  tick(now: number): void {
    const { store, absence } = this;
    if (!store.cacheEnabled) {
      if (this.run !== undefined || store.shared !== undefined) void this.close();
      return;
    }
    if (absence === undefined) store.shared?.tick(now);
    if (now - this.reviewedAt < REVIEW_MS) return;
    this.reviewedAt = now;
    // Other instances are owed news of a commit that outlasts its client.
    const used = this.roles.inUse || store.ledger.lastWrite(EVERYTHING) === Number.POSITIVE_INFINITY;
    if (used) this.usedAt = now;
    if (absence === undefined && this.run !== undefined) {
      if (now - this.usedAt > this.lingerMs && !store.feed?.needed) void this.leave('idle');
      else if (this.isOutdated(this.run)) this.restart();
    } else if (used && (absence?.cause !== 'released' || now - absence.since > RELEASE_MS)) {
      this.start();
    }
  }

  /** Resolves once the server has let go of everything. A feed that is `off` has no connection, and stays. */
  async leave(cause: 'idle' | 'released'): Promise<void> {
    this.absence = { cause, since: performance.now(), stamp: this.absence?.stamp ?? presentStamp() };
    await this.disconnect(this.store.feed?.mode !== 'off');
  }

  async close(): Promise<void> {
    const gone = this.disconnect(true);
    this.store.shared = undefined;
    await gone;
  }

  private start(): void {
    const { store, roles, absence, memcached: servers } = this;
    const account = store.cacheEnabled ? roles.best : undefined;
    this.absence = undefined;
    if (account === undefined || this.run !== undefined) return;
    const { cache, ledger, catalog } = store;
    const { name, entry } = account.database;
    const { result_cache_follow: follow } = account.settings;
    const choice = roles.choice();
    this.usedAt = performance.now();
    this.run = { choice, follow, since: this.usedAt, first: account, spares: canSpare(account) };
    store.feed = new Feed({
      name,
      follow,
      ledger,
      catalog,
      dial: choice.dial,
      flushes: store.cacheFigures.flushes,
      walLimit: (): number => (choice.account ?? account).settings.result_cache_wal_limit,
      secret: (): string => feedSecret((choice.account ?? account).settings),
      onReplicators: (names): void => roles.noteReplicators(names),
      onDenied: (): void => roles.noteRefusal(choice.account),
    });
    // Clients that stayed through a release may have written, with no feed to tell of it.
    if (absence?.cause === 'released' && ledger.lastWrite(EVERYTHING) > absence.stamp) ledger.onWrite?.(ANY_WRITE);
    // Hosts that are taken in turn may not all be where a probe of one says.
    const positioned = entry.hosts.length < 2 || entry.replicas.length > 0;
    if (servers && positioned)
      store.shared ??= new SharedTier({ name, servers, cache, ledger, dial: roles.choice().dial });
  }

  private isOutdated(run: Run): boolean {
    const account = run.choice.account ?? run.first;
    const spared = run.spares;
    run.spares = canSpare(account);
    if (this.reach(run.first) > 0 && run.first.settings.result_cache_follow !== run.follow) return true;
    if (run.follow === 'off') return this.reach(run.first) === 0 && this.roles.shouldReplace(account);
    return (spared && !run.spares) || this.roles.shouldReplace(account);
  }

  private restart(): void {
    void this.close();
    this.start();
  }

  private async disconnect(feedToo: boolean): Promise<void> {
    const { store } = this;
    const closing = [this.leaving, store.shared?.disconnect(), feedToo ? store.feed?.close() : undefined];
    this.leaving = Promise.all(closing).then((): void => {});
    if (feedToo) {
      store.feed = this.run = undefined;
      store.cache.flush(store);
    }
    await this.leaving;
  }

  /** An entry that has been moved or removed may lead elsewhere, and only one with replicas follows a failover. */
  private reach({ database, ended }: AccountHandle): number {
    if (ended || database.store !== this.store) return 0;
    return database.cluster === undefined ? 1 : 2;
  }
}
