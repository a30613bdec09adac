/** What each kind of statement does. One that is not listed here is taken to be DDL. */

import type * as Pg from 'libpg-query';
import { foldCase } from '../sql/fold-case.ts';
import { Effect } from './effects.ts';
import { type Findings, PLAIN_WAY, WRITING } from './findings.ts';
import { literalOf, optionOf, relationNameOf, truthOf } from './parse-nodes.ts';
import { readDefinition } from './read-definition.ts';
import { readInto, readQuery } from './read-query.ts';
import { Event, type Usage } from './usage.ts';

const NOT_A_SELECT = 'is not a SELECT';
const CURSOR_WITH_HOLD = 0x20;
/** These end a transaction, cannot run inside one, or leave their query to run later. */
const UNCONTAINED = /^(Transaction|Vacuum|Discard|DeclareCursor)Stmt$/;

/** Statements whose arguments do not matter. */
const FIXED: Readonly<Record<string, readonly [flags: number, because: string]>> = {
  VariableShowStmt: [0, NOT_A_SELECT],
  DeallocateStmt: [0, NOT_A_SELECT],
  FetchStmt: [PLAIN_WAY, 'uses a cursor'],
  ClosePortalStmt: [PLAIN_WAY | Effect.HeldCursors, 'uses a cursor'],
  ListenStmt: [PLAIN_WAY | Effect.Listens, 'listens'],
  UnlistenStmt: [PLAIN_WAY | Effect.Listens, 'listens'],
  NotifyStmt: [PLAIN_WAY, 'notifies'],
  LockStmt: [PLAIN_WAY | Effect.Locks, 'locks a table'],
  ConstraintsSetStmt: [PLAIN_WAY, 'sets constraints'],
  VacuumStmt: [PLAIN_WAY, 'is maintenance'],
  CheckPointStmt: [PLAIN_WAY, 'is maintenance'],
  LoadStmt: [PLAIN_WAY | Effect.HiddenState, 'loads a library'],
};

const DISCARDED: Readonly<Record<string, number>> = {
  DISCARD_ALL:
    Effect.SetsSettings |
    Effect.SetsAnySetting |
    Effect.ChangesNames |
    Effect.AdvisoryLocks |
    Effect.TemporaryObjects |
    Effect.HeldCursors |
    Effect.Listens,
  DISCARD_TEMP: Effect.TemporaryObjects | Effect.ChangesNames,
};

/** Returns the source of a DO block, which the caller must read in turn. Throws if the tree is too deep. */
export function readStatement(node: Pg.Node, usage: Usage, bindsParameters: boolean): string | undefined {
  const { findings } = usage;
  const [kind = ''] = Object.keys(node);
  let block: string | undefined;
  if (/^(Select|Insert|Update|Delete|Merge)Stmt$/.test(kind)) {
    readQuery(node, usage, bindsParameters);
    return undefined;
  }
  // The session tracks prepared statements by the client's own texts, so it cannot see these.
  if (usage.isBody && /^(Prepare|Execute|Deallocate)Stmt$/.test(kind)) findings.unknown('uses a prepared statement');
  if (UNCONTAINED.test(kind)) findings.escapes();
  if (FIXED[kind] !== undefined) findings.add(...FIXED[kind]);
  else if ('TransactionStmt' in node) readTransaction(node.TransactionStmt, findings);
  else if ('VariableSetStmt' in node) readSet(node.VariableSetStmt, findings);
  else if ('DiscardStmt' in node) findings.add(DISCARDED[node.DiscardStmt.target ?? ''] ?? 0);
  else if ('CopyStmt' in node) readCopy(node.CopyStmt, usage);
  else if ('ExecuteStmt' in node) readQuery(node.ExecuteStmt.params, usage, bindsParameters);
  else if ('PrepareStmt' in node) {
    readQuery(node.PrepareStmt.query, usage, false);
    for (const type of node.PrepareStmt.argtypes ?? []) {
      if ('TypeName' in type) readQuery({ TypeCast: { typeName: type.TypeName, arg: { ParamRef: {} } } }, usage, false);
    }
  } else if ('ExplainStmt' in node) {
    const { query = node, options } = node.ExplainStmt;
    // pgweir answers this form itself, and what it reports are the effects of the statement inside.
    if (optionOf(options, 'pgweir')) return readStatement(query, usage, bindsParameters);
    const analyze = optionOf(options, 'analyze');
    if (analyze && truthOf(literalOf(analyze.arg)) !== false) readStatement(query, usage, bindsParameters);
    else {
      findings.add(PLAIN_WAY, 'explains a plan');
      if ('ExecuteStmt' in query) readStatement(query, usage, bindsParameters);
    }
  } else if ('DeclareCursorStmt' in node) {
    const { query, options = 0 } = node.DeclareCursorStmt;
    findings.add(PLAIN_WAY | (options & CURSOR_WITH_HOLD ? Effect.HeldCursors : 0), 'uses a cursor');
    readQuery(query, usage, bindsParameters);
  } else if ('CallStmt' in node) {
    findings.add(PLAIN_WAY, 'calls a procedure');
    usage.callsProcedure = true;
    readQuery({ FuncCall: node.CallStmt.funccall }, usage, bindsParameters);
  } else if ('TruncateStmt' in node) {
    const { relations = [], behavior } = node.TruncateStmt;
    const events = Event.Truncate | (behavior === 'DROP_CASCADE' ? Event.Cascade : 0);
    for (const each of relations) if ('RangeVar' in each) writes(each.RangeVar, events, usage);
  } else if ('RefreshMatViewStmt' in node) writes(node.RefreshMatViewStmt.relation ?? {}, Event.Refresh, usage);
  else if ('DoStmt' in node) block = readDo(node.DoStmt, findings);
  else if ('CreateTableAsStmt' in node) {
    const { query, into, objtype } = node.CreateTableAsStmt;
    readInto(into, objtype === 'OBJECT_MATVIEW' ? 'CREATE MATERIALIZED VIEW' : 'CREATE TABLE AS', usage);
    if (query !== undefined && !into?.skipData) readStatement(query, usage, bindsParameters);
  } else readDefinition(node, usage);
  findings.add(Effect.Uncacheable, NOT_A_SELECT);
  return block;
}

function writes(relation: Pg.RangeVar, events: number, usage: Usage): void {
  usage.findings.add(WRITING, 'writes rows');
  usage.relations.push({ target: relationNameOf(relation), events, only: !relation.inh });
}

function readDo({ args }: Pg.DoStmt, findings: Findings): string | undefined {
  const source = literalOf(optionOf(args, 'as')?.arg) ?? '';
  findings.add(PLAIN_WAY, 'runs a DO block');
  if ((literalOf(optionOf(args, 'language')?.arg) ?? 'plpgsql') === 'plpgsql') return source;
  findings.unknown('runs a DO block in another language');
  findings.escapes();
  findings.mention(source);
  return undefined;
}

function readCopy({ relation, query, whereClause, is_from, filename, is_program }: Pg.CopyStmt, usage: Usage): void {
  if (filename !== undefined || is_program) usage.findings.add(PLAIN_WAY, "uses the server's files");
  readQuery([query, whereClause], usage, false);
  if (relation === undefined) return;
  if (is_from) writes(relation, Event.Insert | Event.Default, usage);
  else readQuery({ RangeVar: relation }, usage, false);
}

function readTransaction({ kind, options }: Pg.TransactionStmt, findings: Findings): void {
  if (kind?.includes('PREPARE')) findings.add(PLAIN_WAY, 'is part of a two-phase commit');
  if (kind === 'TRANS_STMT_COMMIT_PREPARED')
    findings.add(Effect.Writes | Effect.WritesAnything | Effect.Defines | Effect.DefinesUnnamed);
  readModes(options, findings);
}

function readModes(modes: Pg.Node[] | undefined, findings: Findings): void {
  for (const name of ['transaction_isolation', 'transaction_read_only']) {
    const mode = optionOf(modes, name);
    if (mode !== undefined) readMode(name, literalOf(mode.arg), findings);
  }
}

/** A standby refuses these two modes. `value` is undefined when it is not stated. */
function readMode(name: string, value: string | undefined, findings: Findings): void {
  if (name === 'transaction_isolation' && !/read/i.test(value ?? '')) findings.add(PLAIN_WAY, 'is serializable');
  if (name === 'transaction_read_only' && truthOf(value) !== true) findings.add(PLAIN_WAY, 'is read-write');
}

function readSet({ kind, name = '', args, is_local = false }: Pg.VariableSetStmt, findings: Findings): void {
  if (kind === 'VAR_RESET_ALL') findings.sets(undefined, false);
  else if (kind !== 'VAR_SET_MULTI') {
    findings.sets(name, is_local);
    readMode(foldCase(name), literalOf(args?.[0]), findings);
  } else if (name === 'TRANSACTION') readModes(args, findings);
  else if (name === 'SESSION CHARACTERISTICS') {
    for (const mode of args ?? []) if ('DefElem' in mode) findings.sets(`default_${mode.DefElem.defname}`, is_local);
  } else findings.add(PLAIN_WAY, 'imports a snapshot');
}
