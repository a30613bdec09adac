/**
 * When rows that a read depends on may last have changed. A change leaves the answer alone if the row as it was did
 * not count, and the row as it is does not. Any one proof of each will do, so each gives the least of its proofs' stamps.
 *
 * A result may lack a commit that the ledger has yet to hear of. So it proves nothing against a change that names the
 * very unique key that it searched for, which would then be hidden from its own writer.
 */

import {
  ANY_VALUE,
  Channel,
  channelAccount,
  keyOf,
  OTHER_COLUMNS,
  Side,
  type Values,
  valueAccount,
  wideAccount,
} from './changes.ts';
import type { Dependencies } from './dependencies.ts';
import { NULL, UNKNOWN } from './hash.ts';
import type { TableColumn } from './layout.ts';
import type { KeyList, TableRead } from './plan.ts';

export interface Stamps {
  /** Infinity while a write is in flight. It may be any stamp up to `floor`, if the true one is no later. */
  stampOf(account: number, floor: number): number;
}

/** As with Stamps, a stamp up to `floor` is not exact. */
export function lastChange(stamps: Stamps, dependencies: Dependencies, floor: number): number {
  let last = 0;
  for (const table of dependencies.plan.tables)
    last = Math.max(last, new Judgement(stamps, dependencies, table, floor).last());
  return last;
}

class Judgement {
  /** No row can join the result unless one leaves it, as the result has every row that its unique keys allow. */
  private readonly complete: boolean;

  constructor(
    private readonly stamps: Stamps,
    private readonly dependencies: Dependencies,
    private readonly table: TableRead,
    private readonly floor: number,
  ) {
    const { rows } = dependencies;
    const { onlyRow, rowForEach } = table;
    this.complete =
      (rows > 0 && onlyRow?.every((list): boolean => this.lengthOf(list) === 1) === true) ||
      (rowForEach !== undefined && rows > 0 && this.lengthOf(rowForEach) === rows);
  }

  last(): number {
    const { filters, outputs, layout, searched } = this.table;
    let last = this.before(Channel.Delete, this.total(Channel.Delete), true);
    last = Math.max(last, this.after(Channel.Insert, this.total(Channel.Insert)));
    if (this.total(Channel.AnyUpdate) <= this.floor) return last;
    // An update of any column shows its writer that the row is there.
    if (this.dependencies.rows < 0)
      for (const search of searched) last = Math.max(last, this.named(search, Channel.AnyUpdate, Side.Before));
    for (const { hash } of filters) last = Math.max(last, this.update(hash, this.total(hash), true));
    for (const { hash } of outputs) last = Math.max(last, this.update(hash, this.total(hash), false));
    if (this.total(Channel.Wide) <= this.floor) return last;
    const others = this.stampOf(wideAccount(layout.id, OTHER_COLUMNS));
    const assigned = (columns: readonly TableColumn[]): number =>
      columns.reduce(
        (latest, { hash, primary }): number =>
          Math.max(latest, primary ? 0 : others, this.stampOf(wideAccount(layout.id, hash))),
        0,
      );
    last = Math.max(last, this.update(Channel.Wide, assigned(filters), true));
    return Math.max(last, this.update(Channel.Wide, assigned(outputs), false));
  }

  /** A change to a column that is only copied moves no row into the result or out of it. */
  private update(channel: number, total: number, moves: boolean): number {
    return Math.max(this.before(channel, total, moves), moves ? this.after(channel, total) : 0);
  }

  private before(channel: number, total: number, moves: boolean): number {
    const { searched, returned, nullable } = this.table;
    const last = this.least(searched, channel, Side.Before, total);
    // A row that was returned may have been given another key unheard.
    if (this.dependencies.rows < 0 && total > this.floor)
      return returned.reduce((latest, key): number => Math.max(latest, this.named(key, channel, Side.Before)), last);
    if (last <= this.floor || (moves && nullable)) return last;
    return Math.max(this.least(returned, channel, Side.Before, last), this.keyNamed(channel, Side.Before, last));
  }

  private after(channel: number, total: number): number {
    const limit = this.complete ? this.keyNamed(channel, Side.After, total) : total;
    return this.least(this.table.searched, channel, Side.After, limit);
  }

  /** When changes last named each column of the unique key that was searched for. */
  private keyNamed(channel: number, side: number, total: number): number {
    const { uniqueKey } = this.table;
    let least = uniqueKey.length === 0 ? 0 : total;
    for (const search of uniqueKey) if (least > this.floor) least = Math.min(least, this.named(search, channel, side));
    return least;
  }

  /** When a change last gave one of the list's values. */
  private named(proof: KeyList, channel: number, side: number): number {
    const key = keyOf(this.table.layout.id, channel, side, proof.column.hash);
    let last = 0;
    for (const value of this.dependencies.lists[proof.list] ?? ANY_VALUE)
      if (value >= 0) last = Math.max(last, this.stampOf(valueAccount(key, value)));
    return last;
  }

  private valuesOf({ list, inResult }: KeyList): Values {
    const { lists, rows } = this.dependencies;
    return inResult && rows < 0 ? ANY_VALUE : (lists[list] ?? ANY_VALUE);
  }

  private least(proofs: readonly KeyList[], channel: number, side: number, total: number): number {
    let least = total;
    for (const proof of proofs) {
      if (least <= this.floor) break;
      const values = this.valuesOf(proof);
      if (values[0] === UNKNOWN) continue;
      const key = keyOf(this.table.layout.id, channel, side, proof.column.hash);
      let last = values.length === 0 && this.dependencies.rows === 0 ? 0 : this.stampOf(valueAccount(key, UNKNOWN));
      for (let at = 0; at < values.length && last < least; at++) {
        const value = values[at] as number;
        if (value !== NULL) last = Math.max(last, this.stampOf(valueAccount(key, value)));
      }
      least = Math.min(least, last);
    }
    return least;
  }

  private lengthOf(list: number): number {
    const values = this.dependencies.lists[list] ?? ANY_VALUE;
    return values[0] === UNKNOWN ? Number.POSITIVE_INFINITY : values.length;
  }

  private total(channel: number): number {
    return this.stampOf(channelAccount(this.table.layout.id, channel));
  }

  private stampOf(account: number): number {
    return this.stamps.stampOf(account, this.floor);
  }
}
