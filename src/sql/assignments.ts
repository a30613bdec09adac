/** Reads statements that do nothing but assign settings: `SET LOCAL`, and a SELECT of `set_config` calls. */

import type { Dialect } from './dialect.ts';
import { foldCase } from './fold-case.ts';
import { Lexer } from './lexer.ts';
import { quoteIdentifier } from './quote.ts';
import { Token, type TokenKind } from './token.ts';

/** In byte strings. */
export interface Assignment {
  /** In lower case. */
  readonly name: string;
  /** Equal only for equal values. */
  readonly spelling: string;
  /** As SHOW would give a role or a search path. Undefined where that takes more than unquoting. */
  readonly value: string | undefined;
  readonly local: boolean;
  /** By `set_config`. */
  readonly called: boolean;
}

/** The bytes of `$number`; undefined for NULL, or unless the server is sure to read them as that type. */
export type Parameters = (number: number, type: 'text' | 'boolean') => string | undefined;

interface Lexeme {
  readonly kind: TokenKind;
  /** A word is in lower case. */
  readonly text: string;
}

/** As a literal, and as a parameter in text or in binary. */
const TRUTHS: readonly string[] = ['true', 't', '\x01'];
const MAX_TOKENS = 1000;
const MAX_NAME_BYTES = 63;

/** Of `SET LOCAL name …`, which the parser has accepted. */
export function readSetLocal(text: Buffer, dialect: Dialect, name: string): Assignment[] | undefined {
  const lexemes = lexemesOf(text, dialect);
  if (lexemes === undefined) return undefined;
  const rest = lexemes.slice(lexemes[3]?.text === 'to' || lexemes[3]?.text === '=' ? 4 : 3);
  const items = rest.filter((_, index): boolean => index % 2 === 0).map(itemOf);
  const isList = rest.every(({ text: each }, index): boolean => index % 2 === 0 || each === ',');
  const plain = isList && items.every((item): boolean => item !== undefined && item.length <= MAX_NAME_BYTES);
  const quoted = items.map((item = ''): string => (/^[a-z_][a-z\d_]*$/.test(item) ? item : quoteIdentifier(item)));
  const value = name === 'search_path' ? quoted.join(', ') : items.join();
  const spelling = JSON.stringify(lexemes.map((lexeme): string => lexeme.text));
  return [{ name, spelling, value: plain ? value : undefined, local: true, called: false }];
}

/** Undefined unless every column is a call whose arguments are plain strings or parameters. */
export function readSetConfigs(text: Buffer, dialect: Dialect, parameters: Parameters): Assignment[] | undefined {
  const lexemes = lexemesOf(text, dialect) ?? [];
  const types = new Map<number, string>();
  let at = 0;
  const accept = (...words: string[]): boolean => {
    const found = words.every((word, index): boolean => lexemes[at + index]?.text === word);
    if (found) at += words.length;
    return found;
  };
  const argument = (closer: string): string | undefined => {
    const lexeme = lexemes[at++];
    const isTruth = closer === ')' && (lexeme?.text === 'true' || lexeme?.text === 'false');
    const cast = accept('::', closer === ')' ? 'boolean' : 'text') || (closer === ',' && accept('::', 'varchar'));
    if (lexeme === undefined || !accept(closer)) return undefined;
    if (lexeme.kind === Token.Parameter) {
      const [number, type] = [Number(lexeme.text.slice(1)), closer === ')' ? 'boolean' : 'text'] as const;
      // An undeclared parameter has the type of its first use.
      if (!types.has(number)) types.set(number, type);
      return types.get(number) === type ? parameters(number, type) : undefined;
    }
    return isTruth && !cast ? lexeme.text : stringOf(lexeme);
  };

  const assignments: Assignment[] = [];
  if (!accept('select')) return undefined;
  do {
    accept('pg_catalog', '.');
    if (!accept('set_config', '(')) return undefined;
    const [name, value, local] = [argument(','), argument(','), argument(')')];
    if (name === undefined || value === undefined || local === undefined) return undefined;
    if (accept('as')) at++;
    assignments.push({
      name: foldCase(name),
      spelling: `=${value}`,
      value,
      local: TRUTHS.includes(local),
      called: true,
    });
  } while (accept(','));
  return at === lexemes.length ? assignments : undefined;
}

function lexemesOf(text: Buffer, dialect: Dialect): Lexeme[] | undefined {
  const lexer = new Lexer().open(text, 0, text.length, dialect);
  const lexemes: Lexeme[] = [];
  for (let kind: TokenKind = lexer.next(); kind !== Token.End; kind = lexer.next()) {
    if (kind === Token.Comment || lexer.is(';')) continue;
    const token = text.toString('latin1', lexer.start, lexer.end);
    const escaped = kind === Token.String && lexer.escapes && token.includes('\\');
    if (escaped || lexemes.push({ kind, text: kind === Token.Word ? foldCase(token) : token }) > MAX_TOKENS)
      return undefined;
  }
  return lexemes;
}

function stringOf({ kind, text }: Lexeme): string | undefined {
  const inside = kind === Token.String && text.startsWith("'") ? text.slice(1, -1) : undefined;
  // A lone quote inside is where one line of a continued string ends.
  return inside === undefined || inside.replaceAll("''", '').includes("'") ? undefined : inside.replaceAll("''", "'");
}

function itemOf(lexeme: Lexeme): string | undefined {
  if (lexeme.kind === Token.Int4) return lexeme.text;
  if (lexeme.kind === Token.Word) return /[\x80-\xff]/.test(lexeme.text) ? undefined : lexeme.text;
  return lexeme.kind === Token.QuotedName ? lexeme.text.slice(1, -1).replaceAll('""', '"') : stringOf(lexeme);
}
