/** Which rows a statement concerns, as far as its shape and the catalog say. Each run adds the values. */

import type { Place } from '../../sql/value-places.ts';
import type { RowChange } from './changes.ts';
import type { KeyType } from './hash.ts';
import type { Layout, TableColumn } from './layout.ts';

/** Literals or parameters of a text that are compared with a column, or stored in one. */
export interface Operand {
  /** An index into the text's places. */
  readonly place: number;
  /** Which column of VALUES; -1 for all of the place. */
  readonly column: number;
  readonly type: KeyType;
  /** Its one value is an array. */
  readonly array: boolean;
}

export interface Operands {
  /** Of the text that the places are counted in. */
  readonly shape: number;
  /** Those that each run is asked for. */
  readonly wanted: readonly Operand[];
  /** All that are understood. A parameter that stands anywhere else may have been given another type there. */
  readonly all: readonly Operand[];
  /** What holds for every text of the shape, if no literal is wanted and no list can grow. */
  readonly fixed: { readonly places: readonly Place[]; readonly mixed: ReadonlySet<number> } | undefined;
  readonly utf8: boolean;
}

/** A key column, and the number of a list of its values: the wanted operands come first, then the returned columns. */
export interface KeyList {
  readonly column: TableColumn;
  readonly list: number;
  /** The list is a column of the result. */
  readonly inResult?: true;
}

/** One mention of a table in a read. */
export interface TableRead {
  readonly oid: number;
  readonly layout: Layout;
  /** Only rows with one of the values matter. Each holds by itself. */
  readonly searched: readonly KeyList[];
  /** Those of `searched` that make up a unique key, if any do. */
  readonly uniqueKey: readonly KeyList[];
  /** Every row that is part of the result has one of the values. */
  readonly returned: readonly KeyList[];
  /** A row that goes may leave NULLs in its place. */
  readonly nullable: boolean;
  /** Columns that decide which rows the result has, or go into an expression. */
  readonly filters: readonly TableColumn[];
  /** Columns that are only copied to the result. */
  readonly outputs: readonly TableColumn[];
  /** If each of these lists has one value and there is a result, it has the only row that could be in it. */
  readonly onlyRow: readonly number[] | undefined;
  /** The same for all the rows, if the result has as many as this list has values. */
  readonly rowForEach: number | undefined;
}

/** As much of a plan as a stored result is judged by. */
export interface TablesRead {
  readonly tables: readonly TableRead[];
  /** The id of the layout of each table that `tables` wholly cover, by OID. */
  readonly layouts: ReadonlyMap<number, number>;
}

export interface ReadPlan extends TablesRead {
  readonly kind: 'read';
  readonly operands: Operands;
  /** The columns of the result whose values are kept. */
  readonly results: readonly { readonly position: number; readonly type: KeyType }[];
  /** The list that has the value of its OFFSET, or -1 if that is an expression. Undefined if it has none. */
  readonly offset: number | undefined;
  /** By OID: why a table counts as a whole, in a few words with no literal in them. */
  readonly fallbacks: ReadonlyMap<number, string>;
}

/** As RowChange, with the number of a wanted operand, or -1, in place of each key's values. */
export interface PlannedChange extends Pick<RowChange, 'event' | 'assigned'> {
  readonly before: readonly number[];
  readonly after: readonly number[];
}

export interface WritePlan {
  readonly kind: 'write';
  readonly operands: Operands;
  /** The table that the statement names, then its partitions. */
  readonly tables: readonly number[];
  readonly layout: Layout;
  readonly changes: readonly PlannedChange[];
  /**
   * What its command tag can prove. `every row`: it has inserted each row of VALUES. `by key`: it has changed, and not
   * moved, as many rows as it names.
   */
  readonly proves: 'every row' | 'by key' | 'nothing';
  /** It inserts one row unless that conflicts, so with a count of 1 it has done what a plain INSERT does. */
  readonly skipsConflict: boolean;
}

/** Every table counts as a whole. */
export interface NoPlan {
  readonly kind: 'none';
  readonly because: string;
}

export type RowPlan = ReadPlan | WritePlan | NoPlan;

export const NOT_ONLY_NAMED = 'a view, function, policy, trigger or foreign key reaches it';
