/** Gathers what the catalog says of a statement's names, and plans its rows. */

import type { CommonTableExpr, Node } from 'libpg-query';
import { parseClientText } from '../../sql/parser.ts';
import type { Shape } from '../../sql/shape.ts';
import { Effect, type Effects } from '../effects.ts';
import type { Relation } from '../facts.ts';
import type { Scope } from '../name-context.ts';
import { nodesIn } from '../parse-nodes.ts';
import { forAll, type Trail } from '../trail.ts';
import { Event, type Name, type RelationUse, spell, type Usage, unqualified } from '../usage.ts';
import type { KeyType } from './hash.ts';
import { KEY_TYPES } from './layout.ts';
import type { Mention } from './mentions.ts';
import { OperandFinder } from './operands.ts';
import { NOT_ONLY_NAMED, type RowPlan } from './plan.ts';
import { planRead, tablesOf } from './plan-read.ts';
import { planWrite } from './plan-write.ts';
import { type Names, Unplanned } from './query-terms.ts';
import { sharedPlan } from './shared-plans.ts';

/** Planning takes time that grows faster than the text. */
const LONGEST_PLANNED: number = 32 * 1024;

/** Undefined if the text uses no table. It asks only for facts that following `usage` has asked for. */
export async function planRows(
  shape: Shape,
  usage: Usage | undefined,
  effects: Effects,
  trail: Trail,
  scope: Scope,
): Promise<RowPlan | undefined> {
  const { sample = '' } = shape;
  const { flags, reads, writes } = effects;
  if (reads.length + writes.length === 0 || flags & Effect.Defines) return undefined;
  if (flags & (Effect.ReadsAnything | Effect.WritesAnything)) return { kind: 'none', because: 'it cannot be followed' };
  if (shape.hints.cache === 'force' && flags & Effect.Uncacheable && writes.length === 0)
    return { kind: 'none', because: 'only a comment has it cached' };
  if (sample.length > LONGEST_PLANNED) return { kind: 'none', because: 'its text is too long' };
  const node = usage && (await parseClientText(sample))?.stmts?.[0]?.stmt;
  const isWrite = node !== undefined && ('InsertStmt' in node || 'UpdateStmt' in node || 'DeleteStmt' in node);
  if (usage === undefined || node === undefined || !(isWrite || ('SelectStmt' in node && writes.length === 0)))
    return { kind: 'none', because: 'it is not one plain SELECT, INSERT, UPDATE or DELETE' };

  const names = await namesOf(shape, node, usage, trail, scope);
  const whyWhole = (oid: number, mentions: readonly Mention[]): string | undefined =>
    whyNotCovered(mentions, (isWrite ? trail.writers : trail.readers).get(oid), usage);
  try {
    if ('SelectStmt' in node) {
      const combining = await combiningCalls(usage, trail, scope);
      return sharedPlan(planRead(node.SelectStmt, { ...names, reads, combining, whyWhole }));
    }
    const family = await Promise.all(
      [...names.relations.values()]
        .flatMap((relation): number[] => (writes.includes(relation.oid) ? tablesOf({ relation }).slice(1) : []))
        .map((oid): Promise<Relation | undefined> => trail.relation(oid, scope)),
    );
    // An update that moves a row to another partition inserts it there.
    const rewritesRows = ({ relation }: Mention, event: 'insert' | 'update'): boolean => {
      const events = event === 'insert' ? Event.Insert : Event.Update | (relation.kind === 'p' ? Event.Insert : 0);
      return [relation, ...family].some((each): boolean => ((each?.rewrites ?? events) & events) !== 0);
    };
    const callsSet = (await combiningCalls(usage, trail, scope)).size > 0;
    return sharedPlan(planWrite(node, { ...names, whyWhole, rewritesRows, callsSet }));
  } catch (error) {
    return { kind: 'none', because: error instanceof Unplanned ? error.message : 'it is nested too deeply' };
  }
}

function whyNotCovered(
  mentions: readonly Mention[],
  uses: ReadonlySet<RelationUse> | undefined,
  usage: Usage,
): string | undefined {
  if ([...(uses ?? [])].some((use): boolean => !usage.relations.includes(use))) return NOT_ONLY_NAMED;
  if (mentions.length === 0 || mentions.length < (uses?.size ?? 0)) return 'it is not used as a plain table';
  for (const { relation, range } of mentions) {
    const { kind, rules, descendants } = relation;
    if (rules.length > 0) return 'it has a rule';
    if (descendants.some((child): boolean => kind !== 'p' || child.kind === 'f' || !range.inh))
      return 'it has child tables';
  }
  return undefined;
}

async function namesOf(shape: Shape, node: Node, usage: Usage, trail: Trail, scope: Scope): Promise<Names> {
  const queries = queryNames(node);
  const relations = new Map<string, Relation>();
  const casts = new Map<string, KeyType>();
  await forAll(usage.relations, async ({ target }): Promise<void> => {
    const relation = await trail.relation(target, scope);
    if (relation && typeof target !== 'number' && !queries.includes(spell(target)))
      relations.set(spell(target), relation);
  });
  await forAll(usage.casts, async ({ target }): Promise<void> => {
    const type = KEY_TYPES[(await trail.type(target, scope))?.oid ?? 0];
    if (type !== undefined && typeof target !== 'number') casts.set(spell(target), type);
  });
  for (const name of ['int2', 'int4', 'int8']) casts.set(`pg_catalog.${name}`, 'integer');
  casts.set('pg_catalog.varchar', 'text');
  const compares = usage.operators.some((operator): boolean => spell(operator) === '=');
  const overloads = compares ? await trail.operatorsNamed(unqualified('='), scope) : [];
  return {
    relations,
    operands: new OperandFinder(shape.id, shape.sample ?? '', casts),
    plainEquality: !overloads.some(({ takesKeys }): boolean => takesKeys),
  };
}

/** Those of every WITH clause, with no regard to scope. */
function queryNames(tree: unknown): string[] {
  return nodesIn<CommonTableExpr>(tree, 'CommonTableExpr').flatMap((cte): string[] => [
    cte.ctename ?? '',
    ...queryNames(cte),
  ]);
}

/** As the text spells them. `t.f` is among them if it may be such a call. */
async function combiningCalls(usage: Usage, trail: Trail, scope: Scope): Promise<Set<string>> {
  const combining = new Set<string>();
  await forAll(usage.calls, async ({ target, arity }): Promise<void> => {
    const routines = await trail.routines(target, arity, scope);
    if (routines.some(({ kind, returnsSet }): boolean => kind !== 'f' || returnsSet))
      combining.add(spell(target as Name));
  });
  for (const field of trail.calledFields) combining.add(field);
  return combining;
}
