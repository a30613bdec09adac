import fc from 'fast-check';
import { loadModule, type ScanToken, scanSync } from 'libpg-query';
import { beforeAll, expect, test } from 'vitest';
import { type Dialect, dialectOf } from '../../src/sql/dialect.ts';
import { Lexer } from '../../src/sql/lexer.ts';
import { Token, type TokenKind } from '../../src/sql/token.ts';
import { bytes, joined, OLD_STRINGS, TRICKY_CHARACTERS, UTF8 } from './support.ts';

beforeAll((): Promise<void> => loadModule());

function lex(buffer: Buffer, dialect: Dialect): [TokenKind, string][] {
  const lexer: Lexer = new Lexer().open(buffer, 0, buffer.length, dialect);
  const tokens: [TokenKind, string][] = [];
  for (let kind: TokenKind = lexer.next(); kind !== Token.End; kind = lexer.next()) {
    tokens.push([kind, buffer.toString('latin1', lexer.start, lexer.end)]);
  }
  return tokens;
}

test.each([
  ['2147483647', Token.Int4],
  ['000000000000000000000001', Token.Int4],
  ['2147483648', Token.OtherNumber],
  ['2147483649', Token.Int8],
  ['9223372036854775807', Token.Int8],
  ['9223372036854775809', Token.Numeric],
  ['1.', Token.Numeric],
  ['.5e-3', Token.Numeric],
  ['0xFF', Token.OtherNumber],
  ['12abc', Token.Broken],
  ["x'1f'", Token.BitString],
  ["N'a'", Token.NationalString],
  ["U&'a\\'", Token.UnicodeString],
  ["'a' -- it's\n 'b'", Token.String],
  ["E'a'\n'\\''", Token.String],
  ['$a$ $b$ $$ $a$', Token.String],
  ['a$$b', Token.Word],
  ['/* /* */ */', Token.Comment],
  ['/* /* */', Token.Broken],
  ['/*/', Token.Broken],
  ["'a''", Token.Broken],
  ['"a""', Token.Broken],
])('%j is one token of kind %i', (text: string, kind: TokenKind): void => {
  expect(lex(bytes(text), UTF8)).toEqual([[kind, text]]);
});

test('a backslash escapes a quote only when strings are not standard', (): void => {
  const text: Buffer = bytes("'a\\' --'");
  expect(lex(text, OLD_STRINGS)).toEqual([[Token.String, "'a\\' --'"]]);
  expect(lex(text, UTF8)).toEqual([
    [Token.String, "'a\\'"],
    [Token.Comment, "--'"],
  ]);
});

const PIECES: readonly string[] = [
  ...["'", "'", "''", '"', '\\', "E'", "b'", "U&'", 'U&"', '$$', '$a$', '$表$', '$1', '/*', '*/', '--', '\n', ' ', ' '],
  ...['a', 'e', 'Select', '表', '表', '0', '12', '1_0', '0x1', '.', '..', ':', '=', '-', '+', '*', '/', '(', ',', ';'],
  ...["E'表'", "E'\\表'", "'a'\n'b'", '/* a */'],
];

/** The scanner splits runs of operator characters, which the lexer leaves to the parser. */
function scannerTokens(text: string): string[] | undefined {
  const utf8: Buffer = Buffer.from(text);
  const isOperator = (token: ScanToken): boolean => /^(?!--|\/\*)[-+*/<>=&]+$/.test(token.text);
  const spans: { start: number; end: number }[] = [];
  let previous: ScanToken | undefined;
  try {
    for (const token of scanSync(text).tokens) {
      const joins: boolean = previous?.end === token.start && isOperator(previous) && isOperator(token);
      spans.push({ start: (joins ? spans.pop()?.start : undefined) ?? token.start, end: token.end });
      previous = token;
    }
  } catch {
    return undefined;
  }
  // The scanner's end for a U&"…" name is not reliable, so each token runs to the start of the next.
  return spans.map(({ start }: { start: number }, index: number): string =>
    utf8.toString('utf8', start, spans[index + 1]?.start).trimEnd(),
  );
}

test.each(TRICKY_CHARACTERS)(
  "tokens in %s are those of PostgreSQL's scanner",
  (encoding: string, tricky: string): void => {
    let compared = 0;
    const agrees = (text: string): void => {
      const tokens: [TokenKind, string][] = lex(bytes(text.replaceAll('表', tricky)), dialectOf(encoding, true));
      const expected: string[] | undefined = scannerTokens(text);
      // Unlike the server, the scanner refuses a comment in a continued string and takes a word right after `$1`.
      if (expected === undefined || /'\s*--|\$\d+[a-z_表]/i.test(text)) return;
      // A stray character is a token to the scanner and an error to the grammar.
      if (expected.some((token: string): boolean => token === '$' || token === '\\')) return;
      compared++;
      const spelt = ([, token]: [TokenKind, string]): string => token.replaceAll(tricky, '表').trimEnd();
      expect(tokens.map(spelt)).toEqual(expected);
    };
    fc.assert(fc.property(joined(PIECES, 1, 10), agrees), { seed: tricky.charCodeAt(0), numRuns: 4000 });
    expect(compared).toBeGreaterThan(500);
  },
);
