/** Works out what must happen to a table's rows for a SELECT to have another answer. */

import type { SelectStmt } from 'libpg-query';
import type { KeyType } from './hash.ts';
import type { TableColumn } from './layout.ts';
import type { Field, Mention } from './mentions.ts';
import type { KeyList, ReadPlan, TableRead } from './plan.ts';
import { isSame, type Names, QueryTerms, type Search } from './query-terms.ts';
import { readSelect, type SelectList } from './select-list.ts';

/** Each costs an entry four bytes for every row. */
const MAX_RETURNED_KEYS = 2;

export interface ReadContext extends Names {
  readonly reads: readonly number[];
  readonly combining: ReadonlySet<string>;
  /** Why these mentions are not all that the statement does with the table `oid`; undefined if they are. */
  whyWhole(oid: number, mentions: readonly Mention[]): string | undefined;
}

export function planRead(select: SelectStmt, context: ReadContext): ReadPlan {
  const terms = new QueryTerms(context);
  const list = readSelect(terms, select, context.combining);
  const fallbacks = new Map<number, string>();
  const layouts = new Map<number, number>();
  for (const oid of context.reads) {
    const mentions = terms.mentions.filter((mention): boolean => tablesOf(mention).includes(oid));
    const obscure = mentions.some((mention): boolean => mention.obscure);
    const reason =
      context.whyWhole(oid, mentions) ?? (obscure ? 'a system column or a function of its row' : undefined);
    if (reason !== undefined) fallbacks.set(oid, reason);
    else if (mentions[0] !== undefined) layouts.set(oid, mentions[0].layout.id);
  }
  const skipped = select.limitOffset && context.operands.values([select.limitOffset], 'integer');
  const offset = select.limitOffset && (skipped ? context.operands.want(skipped) : -1);
  const planner = new ReadPlanner(terms, list, context);
  const tables = terms.mentions
    .filter((mention): boolean => tablesOf(mention).some((oid): boolean => layouts.has(oid)))
    .map((mention): TableRead => planner.plan(mention));
  const operands = context.operands.finish(terms.mentions[0]?.layout.utf8 ?? false);
  return { kind: 'read', operands, tables, layouts, results: planner.results, offset, fallbacks };
}

export function tablesOf({ relation }: Pick<Mention, 'relation'>): number[] {
  return [relation.oid, ...relation.descendants.map(({ oid }): number => oid)];
}

class ReadPlanner {
  readonly results: { position: number; type: KeyType }[] = [];
  private readonly searches: readonly Search[];
  /** For each table of which at most one row can count: the lists that must have one value for that. */
  private readonly single: Map<Mention, readonly number[]> = new Map();

  constructor(
    private readonly terms: QueryTerms,
    private readonly list: SelectList,
    private readonly names: Names,
  ) {
    this.searches = terms.allSearches().filter(({ mention, column }): boolean => mention.layout.keys.includes(column));
    for (const { operand } of this.searches) names.operands.want(operand);
    for (let known = -1; known < this.single.size; ) {
      known = this.single.size;
      for (const mention of terms.mentions) this.findSingle(mention);
    }
  }

  plan(mention: Mention): TableRead {
    const { relation, layout, nullable } = mention;
    const searched = this.searches.flatMap((search): KeyList[] =>
      search.mention === mention ? [{ column: search.column, list: this.names.operands.want(search.operand) }] : [],
    );
    const columns = searched.map(({ column }): TableColumn => column);
    const key = relation.keys.find((names): boolean => isCovered(names, columns));
    const unique = relation.keys.flat();
    const returned = layout.keys
      .filter(({ name }): boolean => unique.includes(name))
      .flatMap((column): KeyList[] => this.returnedAs({ mention, column }, true))
      .slice(0, MAX_RETURNED_KEYS);
    const used = [...mention.filters.keys(), ...mention.outputs];
    // A policy and a generated column use columns unseen, and an update of any may move a row out of a partition.
    const hidden = relation.policies.length > 0 || layout.isPartition;
    const derived = used.some(({ generated }): boolean => generated);
    const allFilter = hidden || [...mention.filters.keys()].some(({ generated }): boolean => generated);
    const filters = allFilter ? layout.columns : [...mention.filters.keys()];
    const alone = this.list.onlyCopies && this.list.items.length === 1 && mention.top;
    return {
      oid: relation.oid,
      layout,
      searched: [...searched, ...this.lookedUp(mention)],
      uniqueKey: searched.filter(({ column }): boolean => key?.includes(column.name) === true),
      returned,
      nullable,
      filters,
      outputs: [...(derived ? layout.columns : mention.outputs)].filter((column): boolean => !filters.includes(column)),
      onlyRow: nullable ? undefined : this.single.get(mention),
      rowForEach: alone ? searched.find(({ column }): boolean => isUnique(mention, [column]))?.list : undefined,
    };
  }

  /** A table that a LEFT JOIN only adds columns from matters for no other rows than those that the result asks for. */
  private lookedUp(mention: Mention): KeyList[] {
    const { leftJoined, hasOtherOuterJoins } = this.terms;
    if (!mention.top || hasOtherOuterJoins || leftJoined.get(mention) !== mention.filterCount) return [];
    return mention.layout.keys.flatMap((column): KeyList[] => this.returnedAs({ mention, column }, false));
  }

  /** The column of the result that has the field's value: a copy of one that it equals, or with `own` of itself. */
  private returnedAs(field: Field, own: boolean): KeyList[] {
    const { column } = field;
    const equals = this.terms.equalities.flatMap(({ from, to }): Field[] =>
      isSame(to, field) && from.mention !== to.mention ? [from] : [],
    );
    const position = this.list.copies.findIndex(
      (copy): boolean =>
        copy !== undefined && (own ? [field, ...equals] : equals).some((each): boolean => isSame(each, copy)),
    );
    if (position < 0 || !field.mention.top || column.type === undefined) return [];
    if (!this.results.some((each): boolean => each.position === position))
      this.results.push({ position, type: column.type });
    const index = this.results.findIndex((each): boolean => each.position === position);
    return [{ column, list: this.names.operands.count + index, inResult: true }];
  }

  private findSingle(mention: Mention): void {
    if (!mention.top || mention.nullable || this.single.has(mention)) return;
    const pinned = new Map<TableColumn, readonly number[]>();
    for (const { from, to } of this.terms.equalities) {
      const lists = to.mention === mention ? this.single.get(from.mention) : undefined;
      if (lists !== undefined) pinned.set(to.column, lists);
    }
    for (const { mention: searched, column, operand } of this.searches) {
      if (searched === mention) pinned.set(column, [this.names.operands.want(operand)]);
    }
    const key = mention.relation.keys.find((names): boolean => isCovered(names, [...pinned.keys()]));
    const lists = [...pinned].flatMap(([{ name }, each]): readonly number[] => (key?.includes(name) ? each : []));
    if (key !== undefined) this.single.set(mention, lists);
  }
}

function isCovered(key: readonly string[], columns: readonly TableColumn[]): boolean {
  return key.every((name): boolean => columns.some((column): boolean => column.name === name));
}

function isUnique({ relation }: Mention, columns: readonly TableColumn[]): boolean {
  return relation.keys.some((key): boolean => isCovered(key, columns));
}
