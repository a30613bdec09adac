import type { Dialect } from './dialect.ts';
import { HintReader } from './hints.ts';
import { Lexer } from './lexer.ts';
import { Token, type TokenKind } from './token.ts';

/** A planner hint, or bytes that the server may refuse to convert. */
const MAY_MATTER = /^\/\*\+|[\x80-\xff]/;

const lexer: Lexer = new Lexer();
const hints: HintReader = new HintReader();

/** A text as a byte string for a key: without the comments that can change nothing, such as a trace id. */
export function withoutComments(buffer: Buffer, start: number, end: number, dialect: Dialect): string {
  const text = buffer.toString('latin1', start, end);
  if (buffer[start] !== 0x20 && !text.includes('/*') && !text.includes('--')) return text;
  const parts: string[] = [];
  /** The tokens since the last comment that was dropped. */
  let from = -1;
  let to = 0;
  let kept = '';
  lexer.open(buffer, start, end, dialect);
  for (let kind: TokenKind = lexer.next(); kind !== Token.End; kind = lexer.next()) {
    const comment = kind === Token.Comment ? text.slice(lexer.start - start, lexer.end - start) : undefined;
    if (comment !== undefined && !matters(comment, buffer)) {
      if (from >= 0) parts.push(kept + text.slice(from, to));
      from = -1;
      kept = '';
      continue;
    }
    if (from < 0) from = lexer.start - start;
    to = lexer.end - start;
    if (!comment?.startsWith('--')) continue;
    kept += `${text.slice(from, to)}\n`;
    from = to;
  }
  lexer.close();
  if (from >= 0) parts.push(kept + text.slice(from, to));
  return parts.join(' ');
}

/** The same for a Parse from its text onwards, whose parameter types are kept. */
export function definitionKey(buffer: Buffer, start: number, end: number, dialect: Dialect): string {
  const textEnd = buffer.indexOf(0, start);
  return withoutComments(buffer, start, textEnd, dialect) + buffer.toString('latin1', textEnd, end);
}

function matters(comment: string, buffer: Buffer): boolean {
  hints.reset();
  hints.read(buffer, lexer.start, lexer.end);
  return hints.flags !== 0 || MAY_MATTER.test(comment);
}
