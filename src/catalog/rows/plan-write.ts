/** Works out which rows an INSERT, UPDATE or DELETE can change in the table that it names. */

import type * as Pg from 'libpg-query';
import { nodesIn } from '../parse-nodes.ts';
import type { TableColumn } from './layout.ts';
import type { Mention } from './mentions.ts';
import type { Operand, PlannedChange, WritePlan } from './plan.ts';
import { tablesOf } from './plan-read.ts';
import { type Names, QueryTerms, Unplanned, wordsIn } from './query-terms.ts';

export interface WriteContext extends Names {
  /** It may call a function that gives a set, so that one row of VALUES makes several. */
  readonly callsSet: boolean;
  /** Why the statement's own change is not all that happens to the table `oid`; undefined if it is. */
  whyWhole(oid: number, mentions: readonly Mention[]): string | undefined;
  /** Whether a trigger of the table or of a partition may change a row before it is stored. */
  rewritesRows(target: Mention, event: 'insert' | 'update'): boolean;
}

/** The values of each column, where they are known. */
type Row = (column: TableColumn) => Operand | undefined;

const NOT_KNOWN: Row = (): undefined => undefined;

export function planWrite(node: Pg.Node, context: WriteContext): WritePlan {
  const [statement = {}]: (Pg.InsertStmt & Pg.UpdateStmt & Pg.DeleteStmt)[] = Object.values(node);
  const { relation, withClause, whereClause, fromClause = statement.usingClause } = statement;
  const terms = new QueryTerms(context);
  const [{ mention: target = undefined } = {}] = terms.readFrom(
    { withClause, fromClause, whereClause },
    [],
    true,
    relation,
  );
  if (target === undefined) throw new Unplanned('it is not to a plain or partitioned table');
  const tables = tablesOf(target);
  for (const oid of tables) {
    const reason = context.whyWhole(oid, [target]);
    if (reason !== undefined) throw new Unplanned(reason);
  }
  const planner = new WritePlanner(target, context);
  const searches = terms.allSearches();
  const found: Row = (column): Operand | undefined =>
    searches.find((search): boolean => search.mention === target && search.column === column)?.operand;
  let changes: PlannedChange[];
  if ('InsertStmt' in node) changes = planner.insert(node.InsertStmt);
  else if ('UpdateStmt' in node) changes = [planner.update(statement.targetList, found, NOT_KNOWN)];
  else changes = [planner.change('delete', [], found, NOT_KNOWN)];
  // A row that moves to another partition is lost if a trigger refuses it there.
  if ('UpdateStmt' in node && target.relation.kind === 'p' && context.rewritesRows(target, 'insert'))
    changes.push(planner.change('delete', [], found, NOT_KNOWN));
  const { layout } = target;
  return {
    kind: 'write',
    operands: context.operands.finish(layout.utf8),
    tables,
    layout,
    changes,
    proves: proofOf(node, target, changes),
    skipsConflict:
      statement.onConflictClause?.action === 'ONCONFLICT_NOTHING' &&
      valuesIn(statement)?.length === 1 &&
      !context.callsSet,
  };
}

function valuesIn({ selectStmt }: Pg.InsertStmt): Pg.Node[] | undefined {
  return selectStmt && 'SelectStmt' in selectStmt ? selectStmt.SelectStmt.valuesLists : undefined;
}

/** The WAL has other rows for a partitioned table, and the tag of an upsert does not say what became of which row. */
function proofOf(node: Pg.Node, { relation }: Mention, [change]: readonly PlannedChange[]): WritePlan['proves'] {
  if (relation.kind !== 'r' || change === undefined) return 'nothing';
  if ('InsertStmt' in node) {
    const { onConflictClause, selectStmt } = node.InsertStmt;
    const rows = selectStmt && 'SelectStmt' in selectStmt ? selectStmt.SelectStmt : {};
    return onConflictClause || rows.limitCount || rows.limitOffset ? 'nothing' : 'every row';
  }
  const { assigned } = change;
  return typeof assigned === 'string' || assigned.some(({ primary }): boolean => primary) ? 'nothing' : 'by key';
}

class WritePlanner {
  constructor(
    private readonly target: Mention,
    private readonly context: WriteContext,
  ) {}

  insert(statement: Pg.InsertStmt): PlannedChange[] {
    const { layout, relation } = this.target;
    const inserted = this.context.rewritesRows(this.target, 'insert') ? NOT_KNOWN : this.rowsOf(statement);
    const changes = [this.change('insert', [], NOT_KNOWN, inserted)];
    const { action, infer, targetList } = statement.onConflictClause ?? {};
    if (action !== 'ONCONFLICT_UPDATE') return changes;
    // A NULL that is written out is among no operand's values, and conflicts under NULLS NOT DISTINCT.
    const hasNull = nodesIn<Pg.A_Const>(valuesIn(statement), 'A_Const').some(({ isnull }): boolean => isnull === true);
    const exact = !layout.looselyUnique && relation.descendants.length === 0;
    const conflicting = nodesIn<Pg.IndexElem>(exact ? infer : undefined, 'IndexElem').map(({ name }): unknown => name);
    const found: Row = (column): Operand | undefined =>
      conflicting.includes(column.name) && (column.primary || !hasNull) ? inserted(column) : undefined;
    return [...changes, this.update(targetList, found, inserted)];
  }

  /** `excluded` is the row that an upsert would have inserted. */
  update(targets: readonly Pg.Node[] | undefined, found: Row, excluded: Row): PlannedChange {
    if (this.context.rewritesRows(this.target, 'update')) return this.change('update', 'all', found, NOT_KNOWN);
    const assigned = new Map<TableColumn, Operand | undefined>();
    for (const { name, val } of nodesIn<Pg.ResTarget>(targets, 'ResTarget')) {
      const column = this.columnNamed(name);
      const copies = val && 'ColumnRef' in val && wordsIn(val.ColumnRef).join('.') === `excluded.${name}`;
      assigned.set(column, copies ? excluded(column) : column.type && this.context.operands.values([val], column.type));
    }
    const after: Row = (column): Operand | undefined => (assigned.has(column) ? assigned.get(column) : found(column));
    return this.change('update', [...assigned.keys()], found, after);
  }

  change(event: PlannedChange['event'], assigned: PlannedChange['assigned'], before: Row, after: Row): PlannedChange {
    const numbers = (row: Row): number[] =>
      this.target.layout.keys.map(row).map((operand): number => (operand ? this.context.operands.want(operand) : -1));
    return { event, assigned, before: numbers(before), after: numbers(after) };
  }

  private rowsOf(statement: Pg.InsertStmt): Row {
    const { cols, override } = statement;
    const lists = valuesIn(statement);
    // A star stands for any number of columns.
    if (!lists || override === 'OVERRIDING_USER_VALUE' || nodesIn(lists, 'A_Star').length > 0) return NOT_KNOWN;
    const named =
      cols && nodesIn<Pg.ResTarget>(cols, 'ResTarget').map(({ name }): TableColumn => this.columnNamed(name));
    const operands = new Map<TableColumn, Operand | undefined>();
    for (const [index, column] of (named ?? this.target.layout.columns).entries()) {
      const items = lists.map((row): Pg.Node | undefined => ('List' in row ? row.List.items?.[index] : undefined));
      operands.set(column, column.type && this.context.operands.values(items, column.type, index));
    }
    return (column): Operand | undefined => operands.get(column);
  }

  private columnNamed(name: string = ''): TableColumn {
    const column = this.target.column(name);
    if (column === undefined) throw new Unplanned('a column was not found');
    return column;
  }
}
