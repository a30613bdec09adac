import type { Shape } from '../sql/shape.ts';
import type { Statement, Syntax } from '../sql/syntax.ts';

/** What the forwarding of a text depends on, summed over its statements. */
export interface Traits {
  readonly single: boolean;
  /** Has transaction control of any kind. */
  readonly controlsTransaction: boolean;
  readonly mayCommit: boolean;
  /** May leave the transaction block that it starts in. */
  readonly mayLeaveBlock: boolean;
  /** May undo settings made earlier in the transaction. */
  readonly mayRollBack: boolean;
  /** Uses prepared statements by name or resets settings, so pgweir follows it statement by statement. */
  readonly followed: boolean;
  /** The prepared statements that it runs. */
  readonly executes: readonly string[];
}

/** For a text that was not understood, or not looked at. */
export const OPAQUE: Traits = {
  single: false,
  controlsTransaction: true,
  mayCommit: true,
  mayLeaveBlock: true,
  mayRollBack: true,
  followed: false,
  executes: [],
};

const known: WeakMap<Syntax, Traits> = new WeakMap();

export function traitsOf(shape: Shape | undefined): Traits {
  const syntax = shape?.syntax;
  if (syntax === undefined || !syntax.understood) return OPAQUE;
  let traits = known.get(syntax);
  if (traits === undefined) {
    traits = sumUp(syntax.statements);
    known.set(syntax, traits);
  }
  return traits;
}

/** The name of the prepared statement that `statement` runs or explains. */
export function executedName(statement: Statement): string | undefined {
  if (statement.kind === 'explain') return executedName(statement.of);
  return statement.kind === 'execute' ? statement.name : undefined;
}

function sumUp(statements: readonly Statement[]): Traits {
  const actions = statements.flatMap((statement): string[] =>
    statement.kind === 'transaction' ? [statement.action] : [],
  );
  const has = (...wanted: string[]): boolean => actions.some((action): boolean => wanted.includes(action));
  const executes = statements.flatMap((statement): string | string[] => executedName(statement) ?? []);
  const followed = ['prepare', 'deallocate', 'discard', 'reset'];
  return {
    single: statements.length === 1,
    controlsTransaction: actions.length > 0,
    mayCommit: has('commit', 'prepare'),
    mayLeaveBlock: has('commit', 'prepare', 'rollback'),
    mayRollBack: has('commit', 'prepare', 'rollback', 'rollback-to'),
    followed: executes.length > 0 || statements.some(({ kind }): boolean => followed.includes(kind)),
    executes,
  };
}
