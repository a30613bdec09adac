/**
 * The accounts that a change to some rows is posted to. A change has a channel: insert, delete, the update of one
 * column, or a wide update. In its channel it stamps, for each key column, the values that the rows had before and
 * have after, or UNKNOWN. Instances send each other these numbers, so how they are made never changes.
 */

import { ACCOUNT_BITS, mix, NULL, UNKNOWN } from './hash.ts';
import type { Layout, TableColumn } from './layout.ts';

/** Hashes of values. With UNKNOWN among them, the others mean nothing. */
export type Values = readonly number[];

export const ANY_VALUE: Values = [UNKNOWN];

/** Past this many values of one column, a write or a read counts as one of any. */
export const MAX_VALUES = 100;

export interface RowChange {
  readonly event: 'insert' | 'update' | 'delete';
  /** The columns that an update may have changed. `others` are all but those of the primary key. */
  readonly assigned: readonly TableColumn[] | 'others' | 'all';
  /** For each of the layout's keys. */
  readonly before: readonly Values[];
  readonly after: readonly Values[];
}

/** A write to some rows of a table, or of a partitioned table and its partitions. */
export interface RowWrite {
  readonly tables: readonly number[];
  /** The id of the layout that `accounts` were made by. */
  readonly layout: number;
  readonly accounts: readonly number[];
  /** For a record of the WAL, if its row is known. */
  readonly row?: RowId;
}

/** A hash of one event on one row. Its second half is odd. */
export type RowId = readonly [number, number];

/** The rows that a statement writes, if its command tag gives `count`. */
export interface Claim {
  readonly rows: readonly RowId[];
  readonly count: number;
  /** A stamp from before it was sent. */
  readonly since: number;
}

/** The channel of one column's update is that column's hash. */
export const Channel = { Insert: 1, Delete: 2, Wide: 3, AnyUpdate: 4 } as const;
export const Side = { Before: 5, After: 6 } as const;
/** In place of a column's hash. */
export const OTHER_COLUMNS = 7;

/** An update of more columns shares one channel, so that its accounts do not multiply. */
const MAX_NARROW = 4;

/** Odd accounts are those of values, which are many and seldom used twice. */
export function isValueAccount(account: number): boolean {
  return (account & 1) === 1;
}

/** Any write to some rows of the table. */
export function tableAccount(oid: number): number {
  return mix(0, oid) & ~1;
}

/** A record of the WAL that was posted: for this row, or without one for a row that is not known. */
export function recordAccount(oid: number, row: RowId | undefined): number {
  return row === undefined ? mix(mix(0, oid), 1) & ~1 : mix(row[0], row[1]) | 1;
}

/** Stamped once, when a read of the table is first to be cached. */
export function cachedAccount(oid: number): number {
  return mix(mix(0, oid), 2) & ~1;
}

/** In flight while the feed is being proved up to date. */
export const PROVING: number = tableAccount(0);

/** `primary` has the value of each of the layout's primary keys. Undefined if the WAL would not name the row by them. */
export function rowIdOf(layout: Layout, event: RowChange['event'], primary: Values): RowId | undefined {
  const count = layout.columns.reduce((sum, column): number => sum + Number(column.primary), 0);
  if (layout.identity !== 'primary' || count === 0 || count !== primary.length) return undefined;
  let [place, tag] = [mix(layout.id, event.charCodeAt(0)), layout.id];
  for (const value of primary) {
    if (value < 0) return undefined;
    place = mix(mix(place, value), value / 2 ** 32);
    tag = mix(mix(mix(tag, value / 2 ** 32), event.charCodeAt(0)), value);
  }
  return [place, tag | 1];
}

export function channelAccount(layout: number, channel: number): number {
  return mix(layout, channel) & ~1;
}

/** A wide update that assigns this column. */
export function wideAccount(layout: number, column: number): number {
  return mix(mix(layout, Channel.Wide), column) & ~1;
}

/** What `valueAccount` takes. */
export function keyOf(layout: number, channel: number, side: number, column: number): number {
  return mix(mix(mix(layout, channel), side), column);
}

export function valueAccount(key: number, value: number): number {
  return value === UNKNOWN ? key & ~1 : mix(key, value & ACCOUNT_BITS) | 1;
}

export function addAccounts(accounts: number[], layout: Layout, change: RowChange): void {
  const { id } = layout;
  const { event, assigned, before, after } = change;
  const addChannel = (channel: number): void => {
    accounts.push(channelAccount(id, channel));
    if (event !== 'insert') addSide(accounts, layout, channel, Side.Before, before);
    if (event !== 'delete') addSide(accounts, layout, channel, Side.After, after);
  };
  if (event !== 'update') {
    addChannel(event === 'insert' ? Channel.Insert : Channel.Delete);
    return;
  }
  accounts.push(channelAccount(id, Channel.AnyUpdate));
  if (typeof assigned !== 'string' && assigned.length <= MAX_NARROW) {
    for (const { hash } of assigned) addChannel(hash);
    return;
  }
  addChannel(Channel.Wide);
  if (typeof assigned === 'string') accounts.push(wideAccount(id, OTHER_COLUMNS));
  if (assigned === 'others') return;
  for (const { hash, primary } of assigned === 'all' ? layout.columns : assigned) {
    if (primary || assigned !== 'all') accounts.push(wideAccount(id, hash));
  }
}

/** The keys that a statement's update has named, whichever columns it assigns. */
export function addNamedKeys(accounts: number[], { id, keys }: Layout, { before }: RowChange): void {
  for (const [index, { hash }] of keys.entries()) {
    for (const value of before[index] ?? ANY_VALUE)
      if (value >= 0) accounts.push(valueAccount(keyOf(id, Channel.AnyUpdate, Side.Before, hash), value));
  }
}

function addSide(accounts: number[], layout: Layout, channel: number, side: number, lists: readonly Values[]): void {
  for (let index = 0; index < layout.keys.length; index++) {
    const key = keyOf(layout.id, channel, side, (layout.keys[index] as TableColumn).hash);
    const values = lists[index] ?? ANY_VALUE;
    // No search finds a NULL. But a reader that was returned one knows its row by no value.
    const unknown = values.includes(UNKNOWN) || (side === Side.Before && values.includes(NULL));
    for (const value of unknown ? ANY_VALUE : values) if (value !== NULL) accounts.push(valueAccount(key, value));
  }
}
