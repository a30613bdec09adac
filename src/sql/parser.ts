/** PostgreSQL's own parser, loaded on first need because it costs tens of megabytes. */

import type { ParseResult } from 'libpg-query';
import { type Grammar, parseOnThread } from './parser-thread.ts';

export type { ParseResult } from 'libpg-query';

/** A text this long parses in a millisecond or so. */
const LONGEST_ON_EVENT_LOOP = 4096;
const LONGEST_PARSED: number = 1024 * 1024;

let library: Promise<typeof import('libpg-query')> | undefined;

async function parseWith(grammar: Grammar, text: string): Promise<unknown> {
  if (text.length > LONGEST_PARSED) return undefined;
  try {
    if (text.length > LONGEST_ON_EVENT_LOOP) return await parseOnThread(grammar, text);
    library ??= import('libpg-query');
    // The asynchronous calls, unlike the others, wait for a fresh instance after a stack overflow.
    return await (await library)[grammar](text);
  } catch {
    return undefined;
  }
}

/** Undefined for a text that is rejected, too deep or too large. Never rejects. */
export async function parseSql(text: string): Promise<ParseResult | undefined> {
  return text === '' ? { stmts: [] } : ((await parseWith('parse', text)) as ParseResult | undefined);
}

/** The PL/pgSQL tree of a CREATE FUNCTION, CREATE PROCEDURE or DO. Fails as `parseSql` does. */
export function parsePlpgsql(createFunctionOrDo: string): Promise<unknown | undefined> {
  return parseWith('parsePlPgSQL', createFunctionOrDo);
}
