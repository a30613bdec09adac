/** Statements that pgweir refuses for what they are, whatever they cost. */

import { Effect, type Effects } from '../../catalog/effects.ts';
import { FromClient, HEADER_BYTES } from '../../protocol/codes.ts';
import type { ClientError } from '../../protocol/errors.ts';
import { boundValues } from '../../protocol/reader.ts';
import { refusals } from '../../protocol/refusals.ts';
import { assignedValue, UNSET } from '../../sql/assigned-value.ts';
import { foldCase } from '../../sql/fold-case.ts';
import type { Shape } from '../../sql/shape.ts';
import { statementSpans } from '../../sql/spans.ts';
import { traitsOf } from '../../sql/traits.ts';
import { NOT_ON_REPLICA } from '../analysis/statement-info.ts';
import type { Lease } from '../context.ts';
import { isOwnSetting, objection } from '../state/own-settings.ts';
import { ANY_SETTING } from '../transaction/effects.ts';

/** The names of the settings that a Query or Bind may change, as far as they are known. */
export function settingNames({ settings, settingParameters }: Effects, message: Buffer): string[] {
  const values =
    settingParameters.length > 0 && message[0] === FromClient.Bind ? boundValues(message, 0, message.length) : [];
  const bound = settingParameters.flatMap(
    (number): string | string[] => values[number - 1]?.toString('latin1', 0, 1000) ?? [],
  );
  return [...settings, ...bound.map(foldCase)];
}

/** `definition` is that of a Bind's statement. Gives the refusal, or else the cost limits that it sets, if any. */
export function vet(
  lease: Lease,
  shape: Shape | undefined,
  effects: Effects,
  message: Buffer,
  definition: Buffer | undefined,
): ClientError | [string, string][] | undefined {
  const { state, service, client } = lease.session;
  const tooMany = traitsOf(shape).prepares ? state.statements.objection(message.length) : undefined;
  if (tooMany !== undefined || (effects.flags & (ANY_SETTING | NOT_ON_REPLICA)) === 0) return tooMany;
  const known = (effects.flags & Effect.Unknown) === 0;
  const onlyCloses = shape !== undefined && traitsOf(shape).single && shape.text.startsWith('close');
  if (known && effects.flags & NOT_ON_REPLICA && !onlyCloses && lease.replica !== undefined && state.portable) {
    return refusals.lockOnReplica();
  }
  // Where some name is not known, the list holds mere mentions too.
  const names = effects.flags & Effect.SetsAnySetting ? [] : settingNames(effects, message);
  const statements = shape?.syntax?.statements ?? [];
  const assignments = statements.map((statement): string | undefined =>
    statement.kind === 'set' ? statement.names[0] : statement.kind === 'reset' ? statement.name : undefined,
  );
  if (![...names, ...assignments].some((name): boolean => name !== undefined && isOwnSetting(name))) return undefined;

  const asker = {
    privileged: state.admin || (state.privileged && client.reported.values.get('is_superuser') === 'on'),
    cacheEnabled: service.store.cacheEnabled,
  };
  const text = definition ?? message.subarray(HEADER_BYTES);
  const spans = statementSpans(text, 0, Math.max(0, text.indexOf(0)), client.dialect);
  const values = new Map<string, string | undefined>(names.map((name): [string, undefined] => [name, undefined]));
  for (const [index, name] of assignments.entries()) {
    if (name === undefined) continue;
    const resets = statements[index]?.kind === 'reset';
    values.set(name, resets ? UNSET : assignedValue(text.subarray(spans[index]?.start, spans[index]?.end)));
  }
  const own = [...values].filter(([name]): boolean => isOwnSetting(name));
  for (const [name, value] of own) {
    const error = objection(name, value === UNSET ? undefined : value, asker);
    if (error !== undefined) return error;
  }
  return own.flatMap(([name, value]): [string, string][] => (value === undefined ? [] : [[name, value]]));
}
