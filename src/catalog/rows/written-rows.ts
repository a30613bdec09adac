/** Narrows a statement's write to the rows that its values name. */

import type { Dialect } from '../../sql/dialect.ts';
import type { Effects } from '../effects.ts';
import { presentStamp, type Write } from '../ledger.ts';
import {
  ANY_VALUE,
  addAccounts,
  addNamedKeys,
  type Claim,
  type RowChange,
  type RowId,
  rowIdOf,
  type Values,
} from './changes.ts';
import type { WritePlan } from './plan.ts';
import { type Statement, valuesOf } from './run-values.ts';

/** Each statement of a transaction is kept until it ends, so those after this many count as writes to their tables. */
const MAX_STATEMENTS = 100;

/** `earlier` is how many writes its transaction has. `dialect` is the client's. It `claims` its rows if the WAL will tell of them again. */
export function writeOf(
  effects: Effects,
  statement: Statement,
  dialect: Dialect,
  earlier: number,
  claims: boolean,
): Write {
  const plan = effects.rowPlan;
  if (plan?.kind !== 'write' || plan.operands.shape !== statement.shape?.id || earlier >= MAX_STATEMENTS)
    return effects;
  const { layout, tables } = plan;
  const lists = valuesOf(plan.operands, statement, dialect);
  const listOf = (operand: number): Values => (operand < 0 ? ANY_VALUE : (lists[operand] as Values));
  const accounts: number[] = [];
  const changes = plan.changes.map(
    ({ event, assigned, before, after }): RowChange => ({
      event,
      assigned,
      before: before.map(listOf),
      after: after.map(listOf),
    }),
  );
  for (const change of changes) {
    addAccounts(accounts, layout, change);
    if (change.event === 'update') addNamedKeys(accounts, layout, change);
  }
  const claim = claims ? claimOf(plan, changes[0] as RowChange) : undefined;
  return { flags: effects.flags, writes: effects.writes, rows: [{ tables, layout: layout.id, accounts }], claim };
}

/** Undefined if its command tag could count for more than is claimed, and so make up for another statement's. */
function claimOf({ layout, proves }: WritePlan, { event, before, after }: RowChange): Claim | undefined {
  const lists = (event === 'insert' ? after : before).filter(
    (_, index): boolean => layout.keys[index]?.primary === true,
  );
  const [only] = lists;
  // Lists for several columns do not say which values go together.
  const named: Values[] = lists.length === 1 && only ? only.map((value): Values => [value]) : [lists.flat()];
  const rows = named.flatMap((values): RowId[] => {
    const row =
      proves !== 'nothing' && (lists.length === 1 || lists.every(({ length }): boolean => length === 1))
        ? rowIdOf(layout, event, values)
        : undefined;
    return row ? [row] : [];
  });
  const since = presentStamp();
  if (event === 'insert') return { rows, count: 1, since };
  return rows.length === named.length ? { rows, count: rows.length, since } : undefined;
}
