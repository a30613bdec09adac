import type { Feed } from '../cache/feed/feed.ts';
import type { ResultCache, Source } from '../cache/result-cache.ts';
import type { SharedTier } from '../cache/shared/tier.ts';
import type { Checker } from '../cache/verify/checker.ts';
import type { Catalog } from '../catalog/catalog.ts';
import type { PoolSettings } from '../config/pool-settings.ts';
import type { Costs } from '../guard/costs.ts';
import type { Backend } from '../pool/backend.ts';
import type { Pool } from '../pool/pool.ts';
import type { ClientError } from '../protocol/errors.ts';
import type { Node } from '../router/node.ts';
import type { Topology } from '../router/topology.ts';
import type { Shape } from '../sql/shape.ts';
import type { Stats } from '../telemetry/stats.ts';
import type { Defaults } from './state/defaults.ts';
import type { ListenHub } from './state/listen-hub.ts';

/** What is known of one real database, whatever names and users it is reached by. */
export interface Store extends Source {
  readonly id: number;
  readonly catalog: Catalog;
  readonly costs: Costs;
  readonly cache: ResultCache;
  readonly checker: Checker;
  /** The configuration turns the cache on for some of its clients, if only for a dry run. */
  readonly cacheEnabled: boolean;
  /** It has `result_cache` on for some. If not, a client that asks for the cache gets no more than a dry run. */
  readonly servesHits: boolean;
  readonly feed: Feed | undefined;
  readonly shared: SharedTier | undefined;
  /** Some entry that leads here has them. */
  readonly hasReplicas: boolean;
  /** Something depends on hearing of every write, so even session mode must work out effects. */
  readonly watched: boolean;
  /** By client encoding, which the server converts payloads to. */
  readonly hubs: Map<string, ListenHub>;
  /** Some client has asked for `currval` or `lastval` after the transaction that set it. */
  readsSequencesLate: boolean;
  /** The server has refused to say what a transaction wrote. */
  reportsRefused: boolean;
  /** Shapes that seemed to be reads, and that a replica refused as writes. */
  readonly distrusted: WeakSet<Shape> | undefined;
  distrust(shape: Shape): void;
}

export interface Report {
  readonly columns: readonly string[];
  readonly rows: readonly (readonly (string | null)[])[];
}

/** All that a session needs from the rest of pgweir. One serves the clients of one user of one database. */
export interface Service {
  readonly settings: PoolSettings;
  readonly stats: Stats;
  readonly store: Store;
  /** Undefined until a backend has been opened. */
  readonly defaults: Defaults | undefined;
  /** Set once its clients must be disconnected. */
  readonly dismissal: ClientError | undefined;
  /** What each new backend runs first. */
  readonly connectQuery: string | undefined;
  /** Undefined where no replicas are configured. */
  readonly topology: Topology | undefined;
  /** While there is no primary, the pool of the last one. */
  readonly primary: Pool;
  /** The primary's pool, or a replica's while there is no primary. */
  readonly anyPool: Pool;
  /** Set once its clients are to run as another backend user. */
  readonly successor: (() => Service) | undefined;
  /** Moves one client, which must have no backend, to the successor. */
  handOver(): Service;
  /** Counts a client in (1) or out (-1). */
  count(change: number): void;
  poolOf(node: Node): Pool;
  /** Whether a node takes connections now. */
  isUp(node: Node): Promise<boolean>;
  /** The answer to one of Pgpool-II's SHOW commands. */
  report(name: string): Report | undefined;
  /** Opens a connection like those of the primary's pool, outside it. */
  dialLikePool(): Promise<Backend>;
  /** Opens a connection to the primary that belongs to no pool. */
  dial(parameters: ReadonlyMap<string, string>): Promise<Backend>;
}

/** One of an entry's hosts that is a standby, while the feed hears of commits as the primary makes them. */
export function isUnwatchedStandby({ store }: Service, { conversation }: Backend): boolean {
  return store.feed?.mode !== 'off' && conversation.reported.values.get('in_hot_standby') === 'on';
}
