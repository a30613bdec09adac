/**
 * Without a catalog, the PL/pgSQL parser guesses which variables are rows, refuses bodies where it guessed wrong, and
 * leaves the initial values of rows out of its tree. So types and initial values are taken out of the declarations
 * here, and each variable is declared as what its use shows it to be.
 */

import { foldCase } from '../sql/fold-case.ts';

export interface Declarations {
  /** The body, for the parser. */
  readonly source: string;
  readonly types: readonly string[];
  readonly values: readonly string[];
}

const LETTER = String.raw`[\w$\u0080-\uffff]`;
const TOKEN = new RegExp(
  String.raw`--.*|/\*|e'(?:[^'\\]|\\[^]|'')*'|'[^']*'|"[^"]*"|(\$(?:[a-z_\u0080-\uffff][\w\u0080-\uffff]*)?\$)|${LETTER}+`,
  'gi',
);
const SECTION = new RegExp(String.raw`(?<!${LETTER}|\.)declare(?!${LETTER})`, 'gi');
const NEXT = new RegExp(String.raw`(?:\s|declare(?!${LETTER}))*(?:(begin)(?!${LETTER})|([^;]*);)`, 'diy');
const QUALIFIER = new RegExp(String.raw`(?<!${LETTER})(${LETTER}+)"?\s*\.(?!\.)`, 'g');
const OTHER_KIND = /^\S+\s+(alias\s+for\b|(no\s+)?(scroll\s+)?cursor\b)/i;
const VARIABLE = new RegExp(
  String.raw`^((?:"[^"]*"){1,9}|${LETTER}{1,200})\s*(?:constant\s+)?(\S.{0,200}?)(?:\s+not\s+null)?\s*(?:(?::?=|(?<!${LETTER})default(?!${LETTER}))(.*))?$`,
  'dis',
);

/** The same length as `source`, with comments blanked and the insides of strings and quoted names filled. */
export function masked(source: string): string {
  let result = '';
  TOKEN.lastIndex = 0;
  for (let match = TOKEN.exec(source); match !== null; match = TOKEN.exec(source)) {
    const [token, tag] = match;
    result += source.slice(result.length, match.index);
    if (token === '/*') TOKEN.lastIndex = endOfComment(source, TOKEN.lastIndex);
    if (tag !== undefined) {
      const close = source.indexOf(tag, TOKEN.lastIndex);
      TOKEN.lastIndex = close < 0 ? source.length : close + tag.length;
    }
    const length = TOKEN.lastIndex - match.index;
    if (token === '/*' || token.startsWith('--')) result += ' '.repeat(length);
    else if (token.startsWith('"')) result += `"${'_'.repeat(length - 2)}"`;
    else result += tag !== undefined || token.endsWith("'") ? "'".repeat(length) : token;
  }
  return result + source.slice(result.length);
}

function endOfComment(source: string, from: number): number {
  let at = from;
  for (let depth = 1; depth > 0 && at < source.length; ) {
    const step = source.startsWith('/*', at) ? 1 : source.startsWith('*/', at) ? -1 : 0;
    depth += step;
    at += step === 0 ? 1 : 2;
  }
  return at;
}

/** The names that come before a dot, in lower case: a variable among them must be a row. */
export function qualifiersOf(source: string): Set<string> {
  return new Set(Array.from(source.matchAll(QUALIFIER), ([, name = '']): string => foldCase(name)));
}

/** Undefined if a declaration cannot be read. */
export function takeDeclarations(source: string): Declarations | undefined {
  const mask = `${masked(source)};`;
  const rows = qualifiersOf(source);
  const types: string[] = [];
  const values: string[] = [];
  let rewritten = '';
  let copied = 0;
  let read = 0;
  for (const section of mask.matchAll(SECTION)) {
    if (section.index < read) continue;
    NEXT.lastIndex = section.index;
    for (let next = NEXT.exec(mask); next?.[1] === undefined; next = NEXT.exec(mask)) {
      const [start, end] = next?.indices?.[2] ?? [];
      if (start === undefined || end === undefined) return undefined;
      read = end;
      if (OTHER_KIND.test(mask.slice(start, end))) continue;
      const parts = VARIABLE.exec(mask.slice(start, end))?.indices;
      if (parts === undefined) return undefined;
      const [, name = '', type = '', value] = parts.map(
        (span): string | undefined => span && source.slice(start + span[0], start + span[1]),
      );
      if (value !== undefined) values.push(value);
      types.push(type);
      const standIn = /refcursor/i.test(type)
        ? 'refcursor'
        : rows.has(foldCase(name.replaceAll('"', '')))
          ? 'record'
          : 'text';
      rewritten += `${source.slice(copied, start)}${name} ${standIn}`;
      copied = end;
    }
  }
  return { source: rewritten + source.slice(copied), types, values };
}
