/** The values that one run of a read depends on: those that it searched for, and those that it was returned. */

import { FromClient, FromServer, HEADER_BYTES } from '../../protocol/codes.ts';
import { endOfString, Reader } from '../../protocol/reader.ts';
import type { Dialect } from '../../sql/dialect.ts';
import type { Effects } from '../effects.ts';
import { ANY_VALUE, MAX_VALUES, type Values } from './changes.ts';
import { hashKey, NULL, UNKNOWN } from './hash.ts';
import type { ReadPlan, TablesRead } from './plan.ts';
import { type Statement, valuesOf } from './run-values.ts';

export interface Dependencies {
  readonly plan: TablesRead;
  /** As the plan numbers them. One that is missing counts as any value. */
  readonly lists: readonly Values[];
  /** How many the result has. With -1 the result is not known, or not relied on, and proves nothing. */
  readonly rows: number;
}

/** What is known before the answer, and how that will be spelled. */
export interface Searched extends Dependencies {
  readonly plan: ReadPlan;
  readonly formats: readonly number[];
  readonly verbatim: boolean;
}

/** Undefined if every table counts as a whole. `dialect` is the client's. */
export function searchedBy(run: Statement & { readonly effects: Effects }, dialect: Dialect): Searched | undefined {
  const plan = run.effects.rowPlan;
  if (plan?.kind !== 'read' || plan.tables.length === 0 || plan.operands.shape !== run.shape?.id) return undefined;
  const formats = plan.results.length === 0 ? [] : resultFormats(run.message);
  const verbatim = plan.operands.utf8 && dialect.encoding === 'UTF8';
  return formats && { plan, lists: valuesOf(plan.operands, run, dialect), rows: -1, formats, verbatim };
}

/** Adds what `reply`, the server's messages for the run, has returned. */
export function withResult({ plan, lists, formats, verbatim }: Searched, reply: Buffer): Dependencies {
  // Rows that were skipped count, and are not in the reply. Some ORMs send an OFFSET of 0 with every read.
  if (plan.offset !== undefined && lists[plan.offset]?.[0] !== 0) return { plan, lists, rows: -1 };
  const returned = plan.results.map((): number[] => []);
  let rows = 0;
  for (let at = 0; at < reply.length; at += 1 + reply.readInt32BE(at + 1)) {
    if (reply[at] !== FromServer.DataRow || ++rows > MAX_VALUES) continue;
    for (const [index, { position, type }] of plan.results.entries()) {
      const value = columnOf(reply, at, position);
      const binary = formats[formats.length === 1 ? 0 : position] === 1;
      const hash = typeof value === 'string' ? hashKey(type, value, binary, verbatim) : value;
      if (hash !== NULL) returned[index]?.push(hash);
    }
  }
  const known = returned.map((values): Values => (rows > MAX_VALUES || values.includes(UNKNOWN) ? ANY_VALUE : values));
  return { plan, lists: [...lists, ...known], rows };
}

function columnOf(reply: Buffer, row: number, position: number): string | typeof NULL | typeof UNKNOWN {
  if (position >= reply.readUInt16BE(row + HEADER_BYTES)) return UNKNOWN;
  let at = row + HEADER_BYTES + 2;
  for (let skipped = 0; skipped < position; skipped++) at += 4 + Math.max(0, reply.readInt32BE(at));
  const length = reply.readInt32BE(at);
  return length < 0 ? NULL : reply.toString('latin1', at + 4, at + 4 + length);
}

/** Undefined for a malformed Bind. */
function resultFormats(message: Buffer): number[] | undefined {
  if (message[0] !== FromClient.Bind) return [];
  try {
    const portalEnd = endOfString(message, HEADER_BYTES, message.length);
    const reader = new Reader(message, endOfString(message, portalEnd + 1, message.length) + 1);
    reader.bytes(2 * reader.uint16());
    for (let count = reader.uint16(); count > 0; count--) reader.value();
    return Array.from({ length: reader.uint16() }, (): number => reader.uint16());
  } catch {
    return undefined;
  }
}
