/** What calling a function, procedure, operator or cast leads to. */

import { foldCase } from '../sql/fold-case.ts';
import { FIRST_USER_OID, JSON_TYPES, noteBuiltin } from './builtins.ts';
import { noteOpaque, tableReadBy } from './extensions.ts';
import type { CastFact, Definition, Routine } from './facts.ts';
import { PLAIN_WAY } from './findings.ts';
import { declaredBody } from './follow-declared.ts';
import { followCast, followType, typesOfColumn } from './follow-type.ts';
import { labelledFunction } from './labels.ts';
import { type Scope, splitSearchPath } from './name-context.ts';
import { forAll, type Trail } from './trail.ts';
import { type Argument, type Call, type Column, Event, type Name, spell, Usage, unqualified } from './usage.ts';

export async function followCall(trail: Trail, call: Call, usage: Usage, scope: Scope): Promise<void> {
  const { target, arity, args, source, optional } = call;
  const byName = typeof target !== 'number';
  const [routines, isCast] = await Promise.all([
    trail.routines(target, arity, scope),
    byName && arity === 1 && followCast(trail, { target, source, optional: true }, usage, scope),
  ]);
  if (routines.length === 0 && !isCast && !optional) {
    trail.findings.unknown(`${byName ? `${spell(target)}()` : 'a function'} was not found`);
    if (usage.callsProcedure) trail.findings.escapes();
  }
  if (
    usage.isBody &&
    byName &&
    target.schema === undefined &&
    routines.some(({ definition }): boolean => !!definition)
  ) {
    trail.resolvesLate = true;
  }
  await forAll(routines, (routine: Routine): Promise<void> => followRoutine(trail, routine, args, scope));
}

export async function followField(trail: Trail, field: Column, usage: Usage, scope: Scope): Promise<void> {
  if ((await typesOfColumn(trail, field, usage, scope)) !== undefined) return;
  // A function in FROM may yield a bare value rather than a row, and without an alias it goes by its own name.
  const mayBeScalar = ['', field.qualifier ?? ''].some(
    (alias): boolean => !!usage.sources.get(alias)?.includes('function'),
  );
  await forAll(await trail.routines(unqualified(field.name), 1, scope), (routine): Promise<void> | undefined => {
    if (!routine.takesRow && !mayBeScalar) return undefined;
    if (routine.kind !== 'f' || routine.returnsSet) trail.calledFields.add(`${field.qualifier}.${field.name}`);
    return followRoutine(trail, routine, [], scope);
  });
}

export async function followOperator(trail: Trail, operator: Name, scope: Scope): Promise<void> {
  if (!trail.isNew(`operator ${operator.schema} ${operator.name}`, scope)) return;
  const routines = (await trail.operatorsNamed(operator, scope)).flatMap((each): readonly number[] => each.routines);
  if (routines.length === 0) trail.findings.unknown(`the operator ${spell(operator)} was not found`);
  await forAll(routines, (oid): Promise<void> | undefined => (oid === 0 ? undefined : followOid(trail, oid, scope)));
}

/** Casts can run with no syntax to show for it. Follows those between the types met so far; true if any was new. */
export async function followUserCasts(trail: Trail): Promise<boolean> {
  const casts = (await trail.facts.get('casts')) ?? [];
  if (casts.length === 0) return false;
  const { types, castTargets } = trail;
  // A cast to a domain or an array is made with the cast to its base or element.
  await Promise.all([addParts(trail, types), addParts(trail, castTargets)]);
  const mayOccur = (oid: number): boolean => oid < FIRST_USER_OID || types.has(oid);
  const steps: Promise<void>[] = [];
  for (const cast of casts) {
    if (!mayOccur(cast.source) || !mayOccur(cast.target) || !(isUnwritten(cast) || castTargets.has(cast.target)))
      continue;
    for (const scope of [...trail.scopes.values()]) {
      if (trail.isNew(`cast ${cast.routine}`, scope)) steps.push(followOid(trail, cast.routine, scope));
    }
  }
  await Promise.all(steps);
  return steps.length > 0;
}

async function addParts({ facts }: Trail, types: Set<number>): Promise<void> {
  for (let known = 0; known < types.size; ) {
    const fresh = [...types].slice(known);
    known = types.size;
    await forAll(fresh, async (oid: number): Promise<void> => {
      if (oid >= FIRST_USER_OID) for (const part of (await facts.get('type', oid))?.parts ?? []) types.add(part);
    });
  }
}

/** The JSON builders look for a cast to json by themselves. */
function isUnwritten({ explicit, source, target }: CastFact): boolean {
  return !explicit || (source >= FIRST_USER_OID && JSON_TYPES.has(target));
}

export async function followOid(trail: Trail, oid: number, scope: Scope): Promise<void> {
  const routine = await trail.facts.get('routine', oid);
  if (routine === undefined) trail.findings.unknown('a function was not found');
  else await followRoutine(trail, routine, [], scope);
}

async function followRoutine(trail: Trail, routine: Routine, args: readonly Argument[], scope: Scope): Promise<void> {
  const { oid, name, volatility, definition } = routine;
  const { findings } = trail;
  if (definition === undefined) return noteBuiltin(name, volatility, args, findings);
  if (!trail.isNew(`routine ${oid}`, scope)) return;
  const inner = scopeInside(definition, scope);
  if (inner === undefined) {
    if (routine.kind === 'p') findings.escapes();
    return findings.unknown(`${name}() sets a search_path or role that cannot be followed`);
  }
  const rule = trail.declared.ruleFor(definition.schema, name);
  if (rule !== undefined) {
    // No line says whether a procedure commits.
    if (routine.kind === 'p') findings.escapes();
    return trail.follow(declaredBody(rule, name), inner);
  }
  if (definition.body === undefined) await followOpaque(trail, routine, definition, inner);
  else if (volatility === 'v') {
    findings.add(PLAIN_WAY, `calls ${name}(), which is volatile`, routine.kind === 'f');
    trail.labelled.set(oid, labelledFunction(routine, definition));
  }
  // Argument defaults and domains are evaluated by the caller, the rest by the routine.
  await forAll(new Set([scope, inner]), async (each: Scope): Promise<void> => {
    await Promise.all([
      trail.follow(definition.stored, each),
      forAll([...definition.types, routine.returnType], (type): Promise<void> => followType(trail, type, {}, each)),
      each === inner && definition.body?.().then((body: Usage): Promise<void> => trail.follow(body, inner)),
    ]);
  });
}

async function followOpaque(trail: Trail, routine: Routine, definition: Definition, scope: Scope): Promise<void> {
  const { name, kind, volatility } = routine;
  const { schema, library, internal } = definition;
  // An aggregate has no code but its support functions.
  if (kind === 'a') return;
  if (kind === 'p') trail.findings.escapes();
  noteOpaque({ name, volatility, library, internal }, trail.findings);
  const table = tableReadBy(name, library);
  if (table === undefined) return;
  const usage = new Usage(false);
  usage.relations.push({ target: { schema, name: table }, events: Event.Read, only: false });
  await trail.follow(usage, scope);
}

function scopeInside({ definer, config }: Definition, outer: Scope): Scope | undefined {
  let scope = definer === null ? outer : { ...outer, role: definer };
  for (const entry of config ?? []) {
    const name = foldCase(entry.slice(0, entry.indexOf('=')));
    const value = entry.slice(name.length + 1);
    if (name === 'role' || name === 'session_authorization') {
      if (value === 'none') return undefined;
      scope = { ...scope, role: value };
    } else if (name === 'search_path') {
      const path = splitSearchPath(value);
      if (path === undefined) return undefined;
      scope = { ...scope, path };
    }
  }
  return scope;
}
