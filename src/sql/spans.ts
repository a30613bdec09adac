/** Places in one text, as byte offsets into its buffer. For the rare statement that must be cut up or rewritten. */

import type { Dialect } from './dialect.ts';
import { Lexer } from './lexer.ts';

export interface Span {
  readonly start: number;
  readonly end: number;
}

/** One for each entry of `Syntax.statements`, from its first token to the end of its last, without the semicolon. */
export function statementSpans(buffer: Buffer, start: number, end: number, dialect: Dialect): Span[] {
  const lexer: Lexer = new Lexer().open(buffer, start, end, dialect);
  const spans: Span[] = [];
  while (lexer.advance()) {
    if (!lexer.is(';')) spans.push({ start: lexer.start, end: readStatement(lexer) });
  }
  return spans;
}

/** How much of `CREATE [OR REPLACE] FUNCTION … BEGIN` the innermost statement has shown. */
type Progress = 'start' | 'create' | 'routine' | 'begin' | 'other';

/** Starts on a statement's first token, stops on its semicolon, and returns where its last token ends. */
function readStatement(lexer: Lexer): number {
  let progress: Progress = 'start';
  let parentheses = 0;
  let bodies = 0;
  let end: number = lexer.end;
  do {
    if (parentheses === 0 && lexer.is(';')) {
      if (bodies === 0) break;
      progress = 'start';
    } else if (progress === 'begin' && lexer.is('atomic')) {
      bodies++;
      progress = 'start';
    } else {
      // The END of a body stands where a statement would start, which tells it from the END of a CASE.
      if (progress === 'start' && bodies > 0 && lexer.is('end')) bodies--;
      parentheses += nesting(lexer);
      progress = progressAfter(progress, lexer, parentheses);
    }
    end = lexer.end;
  } while (lexer.advance());
  return end;
}

function progressAfter(progress: Progress, lexer: Lexer, parentheses: number): Progress {
  switch (progress) {
    case 'start':
      return lexer.is('create') ? 'create' : 'other';
    case 'create':
      if (lexer.is('or') || lexer.is('replace')) return 'create';
      return lexer.is('function') || lexer.is('procedure') ? 'routine' : 'other';
    case 'routine':
    case 'begin':
      return parentheses === 0 && lexer.is('begin') ? 'begin' : 'routine';
    case 'other':
      return 'other';
  }
}

function nesting(lexer: Lexer): number {
  if (lexer.is('(')) return 1;
  return lexer.is(')') ? -1 : 0;
}

/** The statement inside `COPY (query) TO`, `EXPLAIN [options] statement` or `PREPARE … AS statement`. */
export function innerSpan(buffer: Buffer, span: Span, dialect: Dialect): Span | undefined {
  const lexer: Lexer = new Lexer().open(buffer, span.start, span.end, dialect);
  lexer.advance();
  if (lexer.is('copy')) return lexer.advance() && lexer.is('(') ? readParentheses(lexer) : undefined;
  let start: number = span.end;
  if (lexer.is('explain')) {
    start = startOfExplained(lexer);
  } else if (lexer.is('prepare')) {
    while (lexer.advance() && !lexer.is('as'));
    lexer.advance();
    start = lexer.start;
  }
  return start < span.end ? { start, end: span.end } : undefined;
}

/** Starts on an opening parenthesis, stops on its partner, and returns what lies between. */
function readParentheses(lexer: Lexer): Span | undefined {
  let inside: Span | undefined;
  let depth = 1;
  while (lexer.advance()) {
    depth += nesting(lexer);
    if (depth === 0) return inside;
    inside = { start: inside?.start ?? lexer.start, end: lexer.end };
  }
  return undefined;
}

const QUERY_STARTS: readonly string[] = ['select', 'with', 'values', 'table', '('];

function startOfExplained(lexer: Lexer): number {
  lexer.advance();
  if (lexer.is('(')) {
    const { start, end } = lexer;
    lexer.advance();
    if (QUERY_STARTS.some((word: string): boolean => lexer.is(word))) return start;
    lexer.end = end;
    readParentheses(lexer);
    lexer.advance();
  } else {
    if (lexer.is('analyze') || lexer.is('analyse')) lexer.advance();
    if (lexer.is('verbose')) lexer.advance();
  }
  return lexer.start;
}

/** Errors give their position in characters, not bytes. */
export function characterCount(buffer: Buffer, start: number, end: number, dialect: Dialect): number {
  let count = 0;
  for (let at: number = start; at < end; at += dialect.widthAt(buffer, at)) count++;
  return count;
}
