/** Gathers what the source text of an SQL or PL/pgSQL body refers to. */

import { foldCase } from '../sql/fold-case.ts';
import { parsePlpgsql, parseSql } from '../sql/parser.ts';
import { quoteIdentifier, quoteLiteral } from '../sql/quote.ts';
import { Effect } from './effects.ts';
import { PLAIN_WAY } from './findings.ts';
import { splitSearchPath } from './name-context.ts';
import { masked, qualifiersOf, takeDeclarations } from './plpgsql-declarations.ts';
import { readStatement } from './read-statement.ts';
import type { Usage } from './usage.ts';

/** As much of a routine's heading as the PL/pgSQL parser needs. */
export interface Heading {
  /** `mode` is as in pg_proc.proargmodes, and `name` may be empty. */
  readonly parameters: readonly { readonly name: string; readonly mode: string; readonly type: number }[];
  readonly returnType: number;
  readonly returnsSet: boolean;
}

const REFCURSOR = 1790;
const VOID = 2278;
const SPECIAL_RESULTS: Readonly<Record<number, string>> = { [VOID]: 'void', 2279: 'trigger', 3838: 'event_trigger' };
const BLOCK: Heading = { parameters: [], returnType: VOID, returnsSet: false };
const LONGEST_BODY: number = 256 * 1024;
const ERROR_LEVEL = 21;
const STATEMENT_MODE = 0;
const EXPRESSION_MODE = 2;

export async function readSqlBody(source: string, usage: Usage): Promise<void> {
  const tree = await parseSql(source);
  if (tree === undefined) return unreadable(source, usage);
  for (const { stmt } of tree.stmts ?? []) {
    const block = stmt && readStatement(stmt, usage, false);
    if (block !== undefined) await readPlpgsqlBody(block, usage);
  }
}

export async function readPlpgsqlBody(body: string, usage: Usage, heading: Heading = BLOCK): Promise<void> {
  const declarations = body.length > LONGEST_BODY ? undefined : takeDeclarations(body);
  const tree = declarations && (await parsePlpgsql(definitionOf(heading, declarations.source)));
  if (declarations === undefined || tree === undefined) return unreadable(body, usage);
  const queries = declarations.values.map((value: string): string => `SELECT ${value}`);
  for (const type of declarations.types) {
    const borrowed = /^(.*?)\s*%\s*(row)?type\b/is.exec(type);
    if (borrowed === null) queries.push(`SELECT NULL::${type}`);
    else borrowType(borrowed[1] ?? '', borrowed[2] === undefined, usage);
  }
  gather(tree, queries, usage);
  for (const query of new Set(queries)) await readSqlBody(query, usage);
}

function unreadable(source: string, usage: Usage): void {
  usage.findings.unknown('runs a body that could not be parsed');
  usage.findings.escapes();
  usage.findings.mention(source);
}

/** `t%ROWTYPE` and `t.c%TYPE` both bring the domains of `t`, unless `t` is a variable. */
function borrowType(reference: string, ofColumn: boolean, usage: Usage): void {
  const words = splitSearchPath(reference.replace(/"[^"]*"|\./g, (part): string => (part === '.' ? ',' : part))) ?? [];
  const [name, schema] = words.reverse().slice(ofColumn ? 1 : 0);
  if (name !== undefined) usage.casts.push({ target: { schema, name }, source: false, optional: true });
}

function definitionOf({ parameters, returnType, returnsSet }: Heading, source: string): string {
  const rows = qualifiersOf(source);
  const list = parameters.map(({ name, mode, type }, index: number): string => {
    const isRow = rows.has(foldCase(name)) || rows.has(`$${index + 1}`);
    const direction = mode === 'b' ? 'INOUT' : mode === 'o' || mode === 't' ? 'OUT' : 'IN';
    return `${direction} ${name && quoteIdentifier(name)} ${type === REFCURSOR ? 'refcursor' : isRow ? 'record' : 'text'}`;
  });
  const outputs = list.filter((parameter: string): boolean => !parameter.startsWith('IN '));
  const ofOutputs = outputs.length === 1 ? outputs[0]?.split(' ').at(-1) : 'record';
  const result = outputs.length > 0 ? ofOutputs : (SPECIAL_RESULTS[returnType] ?? 'text');
  const returns = `RETURNS ${returnsSet ? 'SETOF' : ''} ${result}`;
  return `CREATE FUNCTION f(${list.join(', ')}) ${returns} LANGUAGE plpgsql AS ${quoteLiteral(source)}`;
}

/** Collects every embedded query and expression as SQL, and notes what PL/pgSQL's own statements do. */
function gather(tree: unknown, queries: string[], usage: Usage): void {
  if (typeof tree !== 'object' || tree === null) return;
  const { findings } = usage;
  for (const [key, node] of Object.entries(tree)) {
    if (key === 'PLpgSQL_expr') queries.push(asQuery(node as { query?: string; parseMode?: number }));
    else if (/^(dynquery|PLpgSQL_stmt_dyn)/.test(key)) findings.unknown('runs dynamic SQL');
    else if (/^PLpgSQL_stmt_(commit|rollback)$/.test(key)) {
      findings.unknown('ends transactions of its own');
      findings.escapes();
    } else if (/^PLpgSQL_stmt_(open|fetch|close)$/.test(key)) findings.add(PLAIN_WAY, 'uses a cursor');
    else if (key === 'elog_level' && Number(node) < ERROR_LEVEL) findings.add(Effect.Uncacheable, 'raises messages');
    gather(node, queries, usage);
  }
}

function asQuery({ query = '', parseMode = STATEMENT_MODE }: { query?: string; parseMode?: number }): string {
  if (parseMode === STATEMENT_MODE) return query;
  if (parseMode === EXPRESSION_MODE) return `SELECT ${query}`;
  // An assignment. Of its target, only the subscripts can run anything.
  const mask = masked(query);
  const parts: string[] = [];
  for (let at = 0, depth = 0, opened = 0; at < mask.length; at++) {
    if (mask[at] === '[' && depth++ === 0) opened = at;
    else if (mask[at] === ']' && --depth === 0) parts.push(`target${query.slice(opened, at + 1)}`);
    else if (mask[at] === '=' && depth === 0) return `SELECT ${[...parts, query.slice(at + 1)].join(', ')}`;
  }
  return query;
}
