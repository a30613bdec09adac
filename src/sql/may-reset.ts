import type { Dialect } from './dialect.ts';
import { Lexer } from './lexer.ts';

/** Whether some statement may be RESET, DISCARD, or a SET that means RESET. Needs no parser. */
export function mayReset(buffer: Buffer, start: number, end: number, dialect: Dialect): boolean {
  const lexer: Lexer = new Lexer().open(buffer, start, end, dialect);
  while (lexer.advance()) {
    if (lexer.is('reset') || lexer.is('discard')) return true;
    if (!lexer.is('set')) skipStatement(lexer);
    else if (setsDefault(lexer)) return true;
  }
  return false;
}

function skipStatement(lexer: Lexer): void {
  while (!lexer.is(';') && lexer.advance());
}

/** `TIME ZONE LOCAL` and `NAMES` with no value are other spellings of DEFAULT. */
function setsDefault(lexer: Lexer): boolean {
  let afterZone = false;
  let afterNames = false;
  while (lexer.advance() && !lexer.is(';')) {
    if (lexer.is('default') || (afterZone && lexer.is('local'))) return true;
    afterZone = lexer.is('zone');
    afterNames = lexer.is('names');
  }
  return afterNames;
}
