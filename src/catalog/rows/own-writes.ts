/**
 * The tables that one client has written rows of. A result's own rows prove a write harmless only if no commit is missing
 * from the ledger: one made elsewhere may have put a row into the result, which the client has then changed.
 */

import type { RowWrite } from './changes.ts';
import type { TableRead, TablesRead } from './plan.ts';

/** Past this many, the oldest write counts as one to every table. */
const MAX_TABLES = 64;

export class OwnWrites {
  /** By the id of the table's layout, oldest first. */
  private readonly stamps: Map<number, number> = new Map();
  private forgotten = 0;

  note({ layout }: RowWrite, stamp: number): void {
    const { stamps } = this;
    stamps.delete(layout);
    stamps.set(layout, stamp);
    if (stamps.size <= MAX_TABLES) return;
    const [[oldest, at] = [layout, stamp]] = stamps;
    stamps.delete(oldest);
    this.forgotten = at;
  }

  /** Those of the tables that it has written after `stamp`. */
  since({ tables }: TablesRead, stamp: number): TableRead[] {
    return tables.filter(({ layout }): boolean => (this.stamps.get(layout.id) ?? this.forgotten) > stamp);
  }
}
