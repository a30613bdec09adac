/** The cost limit for a Query of several statements, each of which the server checks just before it runs. */
import { isLimited, type Limits } from '../guard/limits.ts';
import { readPlan } from '../guard/plan.ts';
import { OVER_LIMIT, PLAN_NOTICE, serverCheck } from '../guard/server-check.ts';
import type { ClientError } from '../protocol/errors.ts';
import { type Shape, shapeOf } from '../sql/shape.ts';
import { innerSpan } from '../sql/spans.ts';
import { charge, hasVolatileArguments, partOf } from './guarding.ts';
import type { Lease } from './lease.ts';
import { assignedValue, isOwnSetting } from './own-settings.ts';
import type { Insertion, Splice } from './splice.ts';

const UNLIMITED: Limits = { statement: 0, transaction: 0, selectOnly: false };

export function guardString(lease: Lease, shape: Shape, splice: Splice): void {
  const { holder } = lease;
  const { dialect } = holder.client;
  const pending = new Map(lease.block.limits);
  const unchecked = hasVolatileArguments(lease, shape);
  let spent: number | undefined = lease.block.spent;
  for (const [index, statement] of (shape.syntax?.statements ?? []).entries()) {
    const text = splice.statement(index);
    const [name] = statement.kind === 'set' ? statement.names : [];
    if (name !== undefined && isOwnSetting(name)) pending.set(name, assignedValue(text) ?? '');
    if (statement.kind === 'transaction' && ['commit', 'rollback', 'prepare'].includes(statement.action)) {
      spent = 0;
      splice.onComplete(index, (): void => {
        lease.block.spent = 0;
      });
    }
    const limits = holder.profile.limitsWith(pending);
    const own = shapeOf(text, 0, text.length, dialect);
    const part = isLimited(limits) ? partOf(holder, own, statement, limits) : undefined;
    if (part === undefined || (unchecked && statement.kind !== 'select' && statement.kind !== 'write')) continue;
    const span = part === 'inner' ? innerSpan(text, { start: 0, end: text.length }, dialect) : undefined;
    const enforced = holder.service.settings.cost_limit_action === 'reject' ? limits : UNLIMITED;
    splice.insertBefore(
      index,
      check(lease, own, limits, serverCheck(text.subarray(span?.start, span?.end), enforced, spent)),
    );
    spent = undefined;
  }
}

function check(lease: Lease, shape: Shape, limits: Limits, sql: string): Insertion {
  let refusal: ClientError | undefined;
  return {
    sql,
    onNotice: (notice): void => {
      if (!notice.message.startsWith(PLAN_NOTICE) || lease.ended) return;
      const estimate = readPlan(notice.message.slice(PLAN_NOTICE.length));
      lease.holder.service.store.costs.recordOf(shape).checks++;
      refusal = charge(lease.holder, shape, estimate, limits, lease.block.spent);
      if (refusal === undefined) lease.block.spent += estimate.cost;
    },
    onError: (error): Buffer =>
      error.message === OVER_LIMIT && refusal !== undefined
        ? refusal.encode('ERROR')
        : error.encodeWith({ W: undefined, q: undefined, p: undefined }),
  };
}
