import type { Catalog } from '../../catalog/catalog.ts';
import type { Ledger } from '../../catalog/ledger.ts';
import type { Backend } from '../../pool/backend.ts';

export type FeedMode = 'wal' | 'notify' | 'off';

export interface FeedOptions {
  /** For the log. */
  readonly name: string;
  readonly follow: FeedMode | 'auto';
  readonly ledger: Ledger;
  readonly catalog: Catalog;
  /** Opens a connection to the present primary that belongs to no pool. */
  dial(parameters: ReadonlyMap<string, string>): Promise<Backend>;
}

export class Feed {
  live: boolean;
  mode: FeedMode;

  constructor(readonly options: FeedOptions) {
    this.live = options.follow === 'off';
    this.mode = options.follow === 'auto' ? 'notify' : options.follow;
  }

  async caughtUp(): Promise<boolean> {
    return false;
  }

  reconnect(): void {}

  async close(): Promise<void> {}
}
