/** Follows a text's references through the catalog, to its effects. */

import { Effect, type Effects } from './effects.ts';
import type { FactReader } from './fact-reader.ts';
import { isFixed } from './fixed-plan.ts';
import { followRelation } from './follow-relation.ts';
import { followCall, followField, followOperator, followUserCasts } from './follow-routine.ts';
import { followCast } from './follow-type.ts';
import type { Scope } from './name-context.ts';
import type { Outline } from './outline.ts';
import { forAll, Trail } from './trail.ts';
import type { Usage } from './usage.ts';

export interface Followed {
  readonly effects: Effects;
  /** Of the relations in `effects`. */
  readonly names: readonly (readonly [oid: number, name: string])[];
}

/** Rejects if a look-up fails. */
export async function followOutline(outline: Outline, scope: Scope, facts: FactReader): Promise<Followed> {
  const trail: Trail = new Trail(
    facts,
    scope,
    (usage: Usage, inner: Scope): Promise<void> => followUsage(trail, usage, inner),
  );
  const { findings, reads, writes } = trail;
  const last = outline.findLastIndex(({ usage }): boolean => usage.needsCatalog);
  const earlier = outline.slice(0, last);

  if (earlier.length > 0) await followStatements(trail, earlier, scope);
  if (findings.flags & (Effect.ChangesNames | Effect.Defines) || earlier.some(({ mayRename }): boolean => mayRename)) {
    findings.unknown('follows a statement that may change what names mean');
  }
  await followStatements(trail, outline.slice(last, last + 1), scope);
  if (findings.flags & Effect.ChangesNames && trail.resolvesLate) {
    findings.unknown('may change what names mean inside a function');
  }
  for (const { usage } of outline.slice(last + 1)) findings.absorb(usage.findings);

  const fixed = await Promise.all(
    outline.map(({ plan, usage }): Promise<boolean> => isFixed(trail, plan, usage, scope)),
  );
  const effects = findings.toEffects(sorted(reads), sorted(writes), !fixed.includes(false));
  return { effects, names: [...reads, ...writes] };
}

function sorted(relations: ReadonlyMap<number, string>): number[] {
  return [...relations.keys()].sort((a: number, b: number): number => a - b);
}

async function followStatements(trail: Trail, statements: Outline, scope: Scope): Promise<void> {
  trail.isNew('statement', scope);
  await Promise.all([
    trail.facts.get('casts'),
    forAll(statements, ({ usage }): Promise<void> => trail.follow(usage, scope)),
  ]);
  for (let more = true; more; ) {
    const policies = trail.locksRows ? trail.ifLocking.splice(0) : [];
    await forAll(policies, ([usage, inner]): Promise<void> => trail.follow(usage, inner));
    more = (await followUserCasts(trail)) || policies.length > 0;
  }
}

async function followUsage(trail: Trail, usage: Usage, scope: Scope): Promise<void> {
  trail.findings.absorb(usage.findings);
  for (const name of usage.transitionTables) trail.transitionTables.add(name);
  trail.locksRows ||= usage.locksRows;
  if (usage.isBody && usage.relations.some(({ target }): boolean => typeof target !== 'number' && !target.schema)) {
    trail.resolvesLate = true;
  }
  await Promise.all([
    ...usage.relations.map((use): Promise<void> => followRelation(trail, use, scope)),
    ...usage.calls.map((call): Promise<void> => followCall(trail, call, usage, scope)),
    ...usage.operators.map((operator): Promise<void> => followOperator(trail, operator, scope)),
    ...usage.casts.map((cast): Promise<boolean> => followCast(trail, cast, usage, scope)),
    ...usage.fields.map((field): Promise<void> => followField(trail, field, usage, scope)),
  ]);
}
