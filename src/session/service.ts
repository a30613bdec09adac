import type { Catalog } from '../catalog/catalog.ts';
import type { Ledger } from '../catalog/ledger.ts';
import type { PoolSettings } from '../config/pool-settings.ts';
import type { Backend } from '../pool/backend.ts';
import type { Pool } from '../pool/pool.ts';
import type { Stats } from '../telemetry/stats.ts';
import type { Defaults } from './defaults.ts';
import type { ListenHub } from './listen-hub.ts';

/** What is known of one real database, whatever names and users it is reached by. */
export interface Store {
  readonly catalog: Catalog;
  readonly ledger: Ledger;
  /** Something depends on hearing of every write, so even session mode must work out effects. */
  readonly watched: boolean;
  /** By client encoding, which the server converts payloads to. */
  readonly hubs: Map<string, ListenHub>;
  /** Some client has asked for `currval` or `lastval` after the transaction that set it. */
  readsSequencesLate: boolean;
}

/** All that a session needs from the rest of pgweir. One serves the clients of one user of one database. */
export interface Service {
  readonly settings: PoolSettings;
  readonly stats: Stats;
  readonly store: Store;
  /** Undefined until a backend has been opened. */
  readonly defaults: Defaults | undefined;
  readonly primary: Pool;
  /** Opens a connection to the primary that belongs to no pool. */
  dial(parameters: ReadonlyMap<string, string>): Promise<Backend>;
}
