/** The cost limit for a Query of several statements, each of which the server checks just before it runs. */
import { isLimited, type Limits } from '../../guard/limits.ts';
import { EXPLAIN, readPlan } from '../../guard/plan.ts';
import { OVER_LIMIT, PLAN_NOTICE, serverCheck } from '../../guard/server-check.ts';
import { FromServer } from '../../protocol/codes.ts';
import type { ClientError, ServerError } from '../../protocol/errors.ts';
import { Writer } from '../../protocol/writer.ts';
import { type Shape, shapeOf } from '../../sql/shape.ts';
import { characterCount, innerSpan } from '../../sql/spans.ts';
import type { Statement } from '../../sql/syntax.ts';
import { executedName } from '../analysis/traits.ts';
import type { Lease } from '../lease.ts';
import { assignedValue, isOwnSetting } from '../state/own-settings.ts';
import { charge, hasVolatileArguments, partOf } from './guarding.ts';
import type { Insertion, Splice } from './splice.ts';
import { UNSET } from './vet.ts';

const UNLIMITED: Limits = { statement: 0, transaction: 0, selectOnly: false };
const ENDINGS: readonly string[] = ['commit', 'rollback', 'prepare'];

export function guardString(lease: Lease, shape: Shape, splice: Splice): void {
  const { holder } = lease;
  const { dialect } = holder.client;
  const prepared = new Map<string, Statement>();
  /** The limits set so far: those in force, those that a commit would keep, and those that a rollback would. */
  let pending = new Map(lease.block.limits);
  let lasting = new Map<string, string>();
  let committed = new Map<string, string>();
  let spent: number | undefined = lease.block.spent;
  for (const [index, statement] of (shape.syntax?.statements ?? []).entries()) {
    const text = splice.statement(index);
    if (statement.kind === 'prepare') prepared.set(statement.name, statement.of);
    if (statement.kind === 'set' || statement.kind === 'reset') {
      const name = statement.kind === 'set' ? statement.names[0] : statement.name;
      const value = statement.kind === 'set' ? assignedValue(text) : UNSET;
      if (name === undefined || value === undefined || !isOwnSetting(name)) continue;
      pending.set(name, value);
      if (!statement.local) lasting.set(name, value);
    }
    if (statement.kind === 'transaction' && ENDINGS.includes(statement.action)) {
      if (statement.action !== 'rollback') committed = lasting;
      [pending, lasting, spent] = [new Map(committed), new Map(committed), 0];
      splice.onComplete(index, (): void => {
        lease.block.spent = 0;
      });
    }
    const limits = holder.profile.limitsWith(pending);
    const own = shapeOf(text, 0, text.length, dialect);
    const part = isLimited(limits) ? partOf(holder, own, statement, limits, prepared) : undefined;
    if (part === undefined || hasVolatileArguments(lease, shape, own)) continue;
    const span = part === 'inner' ? innerSpan(text, { start: 0, end: text.length }, dialect) : undefined;
    const enforced = holder.service.settings.cost_limit_action === 'reject' ? limits : UNLIMITED;
    const executes = executedName(statement) !== undefined;
    const checked = { text: text.subarray(span?.start, span?.end), encoding: dialect.encoding, executes };
    const sql = serverCheck(checked, enforced, spent);
    const offset = (): number => splice.offsetOf(index) + characterCount(text, 0, span?.start ?? 0, dialect);
    splice.insertBefore(index, check(lease, own, limits, sql, offset));
    spent = undefined;
  }
}

/** `offset` gives how many characters of the client's text come before the part that is explained. */
function check(lease: Lease, shape: Shape, limits: Limits, sql: string, offset: () => number): Insertion {
  const { dialect } = lease.holder.client;
  let refusal: ClientError | undefined;
  return {
    sql,
    onNotice: (notice): void => {
      const message = notice.fields.get('M') ?? '';
      if (!message.startsWith(PLAN_NOTICE) || lease.ended) return;
      const estimate = readPlan(message.slice(PLAN_NOTICE.length), dialect);
      lease.holder.service.store.costs.count(shape, 'checks');
      refusal = charge(lease.holder, shape, estimate, limits, lease.block.spent);
      if (refusal === undefined) lease.block.spent += estimate.cost;
    },
    onError: (error): Buffer =>
      error.message === OVER_LIMIT && refusal !== undefined ? refusal.encode('ERROR') : asOwn(error, offset()),
  };
}

/** An error of the check, such as a lock timeout, as the statement itself would have given it. */
function asOwn({ fields }: ServerError, offset: number): Buffer {
  const writer = new Writer();
  for (const [letter, value] of fields) {
    if (letter === 'p' && fields.get('q')?.startsWith(EXPLAIN)) {
      writer.cstring(`P${Number(value) - EXPLAIN.length + offset}`);
    } else if (letter === 'W') {
      const context = ownContext(value);
      if (context !== '') writer.cstring(`W${context}`, 'latin1');
    } else if (!'pq'.includes(letter)) writer.cstring(letter + value, 'latin1');
  }
  return writer.byte(0).finish(FromServer.ErrorResponse);
}

/** The lines of an error's context that come before those of the check, in whatever language. */
function ownContext(context: string): string {
  const lines = context.split('\n');
  const first = lines.findIndex((line): boolean => line.includes(EXPLAIN) || line.includes('inline_code_block'));
  return lines.slice(0, Math.max(0, first)).join('\n');
}
