/** Statements whose success pgweir must know of: PREPARE, DEALLOCATE, DISCARD and RESET. */
import { script, sendAll } from '../pool/ask.ts';
import type { Watcher } from '../pool/owed.ts';
import { NO_SETTINGS } from '../pool/setting-set.ts';
import type { Dialect } from '../sql/dialect.ts';
import { statementSpans } from '../sql/spans.ts';
import type { Statement } from '../sql/syntax.ts';
import type { Lease } from './lease.ts';
import { forgetAll, noteStatement } from './named-statements.ts';
import type { Prepared } from './prepared.ts';
import { applySql, IDENTITY } from './setting-sql.ts';
import type { Splice } from './splice.ts';

/** Plans the following of a simple query. */
export function followQuery(lease: Lease, statements: readonly Statement[], splice: Splice): void {
  for (const [index, statement] of statements.entries()) {
    const restore = restoreSql(lease, statement);
    if (restore !== undefined) splice.insertAfter(index, restore);
    if (statement.kind !== 'transaction') splice.onComplete(index, (text): void => complete(lease, statement, text));
  }
}

/** Follows the Execute of `prepared`, which `send` forwards. The client's next message waits for the outcome. */
export function followExecute(lease: Lease, prepared: Prepared, send: (watcher: Watcher) => void): void {
  const statement = prepared.shape?.syntax?.statements[0] ?? { kind: 'other' };
  send((outcome): void => {
    if (outcome === 'done' && !lease.ended) complete(lease, statement, onlyStatement(prepared));
  });
  const restore = restoreSql(lease, statement);
  if (restore !== undefined) sendAll(lease.conversation, script(restore), lease.prelude);
  lease.holdNextMessage();
}

function onlyStatement({
  definition,
  textLength,
  dialect,
}: {
  definition: Buffer;
  textLength: number;
  dialect: Dialect;
}): Buffer {
  const [span] = statementSpans(definition, 0, textLength, dialect);
  return definition.subarray(span?.start, span?.end);
}

/** RESET returns to the client's startup values, but a backend knows only its own. This puts the client's back. */
function restoreSql(lease: Lease, statement: Statement): string | undefined {
  if (statement.kind !== 'reset') return undefined;
  const changes = [...lease.holder.state.startup.values].filter(([name]): boolean =>
    statement.name === undefined ? !IDENTITY.includes(name) : name === statement.name,
  );
  return changes.length === 0 ? undefined : applySql(changes, statement.local);
}

function complete(lease: Lease, statement: Statement, text: Buffer): void {
  if (statement.kind !== 'discard' || statement.target !== 'all') {
    noteStatement(lease, statement, text);
    return;
  }
  const { state } = lease.holder;
  forgetAll(lease);
  state.subscription?.close();
  state.subscription = undefined;
  // DISCARD ALL has committed. The backend now lacks the startup settings, and is given them like a new one.
  for (const name of state.settings.values.keys()) lease.footprint.addCustomName(name);
  lease.backend.residue.settings = NO_SETTINGS;
  state.settings = state.startup;
  state.unlistedSettings = false;
  lease.setUp = false;
  lease.pristine = true;
}
