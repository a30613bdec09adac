/** Functions that are labelled VOLATILE, as any is by default, though nothing in their bodies is. */

import { quoteIdentifier } from '../sql/quote.ts';
import type { NamedFunction } from '../telemetry/obstacles.ts';
import { type Effects, ONLY_READING } from './effects.ts';
import type { Definition, Routine } from './facts.ts';
import { PLAIN_WAY } from './findings.ts';

/** The commonest types of arguments, by OID. */
const TYPE_NAMES: Readonly<Record<number, string>> = {
  16: 'boolean',
  17: 'bytea',
  20: 'bigint',
  21: 'smallint',
  23: 'integer',
  25: 'text',
  114: 'json',
  701: 'double precision',
  1007: 'integer[]',
  1009: 'text[]',
  1016: 'bigint[]',
  1043: 'varchar',
  1082: 'date',
  1114: 'timestamp',
  1184: 'timestamptz',
  1186: 'interval',
  1700: 'numeric',
  2950: 'uuid',
  2951: 'uuid[]',
  3802: 'jsonb',
};

export function labelledFunction({ oid, name }: Routine, { schema, inputTypes }: Definition): NamedFunction {
  const types = inputTypes.map((type): string | undefined => TYPE_NAMES[type]);
  // After a dot a keyword is a name like any other, which before one it is not.
  const last = /^[a-z_][a-z\d_]*$/.test(name) ? name : quoteIdentifier(name);
  const qualified = `${schema === 'public' ? schema : quoteIdentifier(schema)}.${last}`;
  return { oid, name, signature: types.includes(undefined) ? undefined : `${qualified}(${types.join(', ')})` };
}

/** `otherFlags` are those that were found apart from the labels. */
export function onlyLabelled(
  { flags }: Effects,
  otherFlags: number,
  functions: ReadonlyMap<number, NamedFunction>,
): Effects['ifRelabelled'] {
  const left = (flags & ~PLAIN_WAY) | otherFlags;
  return functions.size > 0 && (left & ~ONLY_READING) === 0
    ? { flags: left, obstacle: { kind: 'volatile', functions: [...functions.values()] } }
    : undefined;
}
