import type { Feed } from '../../cache/feed/feed.ts';
import { CacheFigures } from '../../cache/figures.ts';
import type { ResultCache } from '../../cache/result-cache.ts';
import type { Servers } from '../../cache/shared/servers.ts';
import type { SharedTier } from '../../cache/shared/tier.ts';
import { Checker } from '../../cache/verify/checker.ts';
import { Catalog } from '../../catalog/catalog.ts';
import { Effect } from '../../catalog/effects.ts';
import { ANY_WRITE, Ledger, type Write } from '../../catalog/ledger.ts';
import type { Config, DatabaseEntry } from '../../config/config.ts';
import { Costs } from '../../guard/costs.ts';
import type { Store } from '../../session/service.ts';
import type { ListenHub } from '../../session/state/listen-hub.ts';
import type { Shape } from '../../sql/shape.ts';
import type { AccountHandle } from './account-handle.ts';
import { Follower } from './follower.ts';

const OUTSIDE_DDL: Write = { ...ANY_WRITE, flags: ANY_WRITE.flags | Effect.Defines };

let lastId = 0;

/** Shared by every database entry that leads to the same real database. */
export class SharedStore implements Store {
  readonly id: number = ++lastId;
  readonly ledger: Ledger;
  readonly catalog: Catalog;
  readonly hubs: Map<string, ListenHub> = new Map();
  readonly cacheFigures: CacheFigures = new CacheFigures();
  readonly checker: Checker = new Checker(this);
  readonly costs: Costs;
  watched = false;
  hasReplicas = false;
  cacheEnabled = false;
  servesHits = false;
  feed: Feed | undefined = undefined;
  shared: SharedTier | undefined = undefined;
  readsSequencesLate = false;
  reportsRefused = false;
  distrusted: WeakSet<Shape> | undefined = undefined;
  private definedAt = 0;
  private readonly follower: Follower;

  /** `name` says which database this is, to the other workers. */
  constructor(
    readonly cache: ResultCache,
    name: string,
    memcached?: Servers,
  ) {
    this.ledger = new Ledger(name);
    this.catalog = new Catalog({
      ledger: this.ledger,
      onFlush: (reason): void => this.cacheFigures.flushes.note(reason),
      plansRows: (): boolean => this.watched,
    });
    this.costs = new Costs(this.ledger);
    this.follower = new Follower(this, memcached);
  }

  /** Adds the needs of one entry that leads here. A reload first clears them all. */
  serve(entry: DatabaseEntry, { settings, users, functions }: Config): void {
    this.catalog.declare(functions);
    const isOn = (name: 'result_cache' | 'result_cache_dry_run'): boolean =>
      (entry[name] ?? settings[name]) || [...users.values()].some((user): boolean => user[name] === true);
    this.servesHits ||= isOn('result_cache');
    this.cacheEnabled ||= this.servesHits || isOn('result_cache_dry_run');
    this.hasReplicas ||= entry.replicas.length > 0;
    this.watched ||= this.cacheEnabled || this.hasReplicas;
  }

  /** Offers the feed a role to connect as. `account` has been able to log in. */
  followAs(account: AccountHandle): void {
    this.follower.offer(account);
  }

  /** Called for each login. Starts to hear of writes made elsewhere, if the cache needs that. */
  feedStarted(account: AccountHandle): Promise<void> {
    return this.follower.welcome(account);
  }

  /** DDL can reach further than the names in its text. */
  private noticeDefinitions(): void {
    if (this.ledger.definedAt === this.definedAt) return;
    this.definedAt = this.ledger.definedAt;
    this.catalog.checkSoon();
  }

  distrust(shape: Shape): void {
    this.distrusted ??= new WeakSet();
    this.distrusted.add(shape);
  }

  /** Commits that had not reached the new primary are gone, though the cache may have seen them. */
  onNewPrimary(): void {
    this.cacheFigures.flushes.note('the primary changed');
    this.ledger.record(OUTSIDE_DDL);
    this.catalog.suspect();
    this.feed?.reconnect();
    void this.shared?.disconnect();
  }

  tick(now: number): void {
    this.noticeDefinitions();
    this.catalog.tick(now);
    this.follower.tick(now);
  }

  /** Resolves once the server has let go of the feed, its slot and the probe. They stay away until the next login. */
  release(): Promise<void> {
    return this.follower.leave('released');
  }

  close(): Promise<void> {
    return this.follower.close();
  }
}
