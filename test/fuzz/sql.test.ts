import fc from 'fast-check';
import { loadModule, parseSync, type ScanToken, scanSync } from 'libpg-query';
import { beforeAll, describe, expect, test } from 'vitest';
import { classifyStatement } from '../../src/sql/classify.ts';
import { type Dialect, dialectOf } from '../../src/sql/dialect.ts';
import { Lexer } from '../../src/sql/lexer.ts';
import { readSyntax } from '../../src/sql/read-syntax.ts';
import { shapeOf } from '../../src/sql/shape.ts';
import { innerSpan, statementSpans } from '../../src/sql/spans.ts';
import { Token, type TokenKind } from '../../src/sql/token.ts';
import { shape, TRICKY_CHARACTERS, UTF8 } from '../sql/support.ts';
import { attempt, bytesOf, edited, field, fuzz, soupOf, stretched, unlessHung } from './fuzzing.ts';

beforeAll(() => loadModule());

const VALID = [
  "SELECT f(1, 'a'), E'\\'' FROM s.t WHERE a IN (1, 2, 3, g(4)) AND b = ANY (ARRAY[1, 2, 2, h()]) -- note",
  "WITH w AS (DELETE FROM t RETURNING 1.5e3) INSERT INTO \"T\" VALUES (1, 'a'), (2, 'b'), (3, nextval('s'))",
  "/* pgweir: cache ttl=5s */ SELECT $q$'$q$, 'u'::regclass, U&'a' UESCAPE '!', x'1f' FROM t FOR UPDATE",
  "BEGIN; SET LOCAL a.b TO 'c'; RESET ALL; SELECT set_config('x.y', $1, false); COMMIT",
  'PREPARE p (int) AS UPDATE t SET a = -1 WHERE b = $1; EXPLAIN (ANALYZE) EXECUTE p(0x10); DEALLOCATE p',
  'COPY (SELECT a[1:2] FROM t) TO STDOUT; SET TIME ZONE LOCAL; DO $$ BEGIN END $$',
];
const PIECES = [
  ...'\'"\\$()[],;.:-+*/= \n\r\v019aeUbxé',
  ...['--', '/*', '*/', '$$', '$q$', "E'", "U&'", 'U&"', "'\n'", '::regclass', ', 1', ', (1)', ', f()', ' IN (', '1_0'],
  ...[' VALUES (1)', ' DEFAULT ', ' FROM u ', ' SELECT ', ' INTO n '],
];
const nearlyValid = edited(fc.constantFrom(...VALID), soupOf(PIECES, 2));

function lex(buffer: Buffer, start: number, end: number, dialect: Dialect) {
  const lexer = new Lexer().open(buffer, start, end, dialect);
  const tokens: { kind: TokenKind; start: number; end: number }[] = [];
  for (let kind = lexer.next(); kind !== Token.End && tokens.length <= end - start; kind = lexer.next()) {
    tokens.push({ kind, start: lexer.start - start, end: lexer.end - start });
  }
  return tokens;
}

describe('any bytes in any encoding', () => {
  const encodings = [...TRICKY_CHARACTERS.map(([encoding]) => encoding), 'EUC_JP', 'EUC_TW', 'MULE_INTERNAL', 'LATIN1'];
  const dialect = fc.tuple(fc.constantFrom(...encodings), fc.boolean());
  const junk = fc.oneof(soupOf([...PIECES, '\0', '\x81', '\x95', '\xfe'], 3), field(1, 3));
  const text = fc.oneof(edited(fc.constantFrom(...VALID), junk), junk, soupOf([...PIECES, '\x81'], 12)).map(bytesOf);

  test('are tokens with only space between, whatever lies around them', () => {
    const property = fc.property(text, junk, dialect, (bytes, around, settings) => {
      const given = dialectOf(...settings);
      const tokens = lex(bytes, 0, bytes.length, given);
      const gaps = [...tokens, { start: bytes.length }].map(
        ({ start }, i) => [tokens[i - 1]?.end ?? 0, start] as const,
      );
      expect(tokens.filter(({ start, end }) => end <= start || end > bytes.length)).toEqual([]);
      expect(gaps.map((gap) => bytes.toString('latin1', ...gap)).join('')).toMatch(/^[ \t-\r]*$/);

      const buffer = Buffer.concat([bytesOf(around), bytes, bytesOf(around)]);
      const place = [buffer, around.length, around.length + bytes.length, given] as const;
      expect(lex(...place)).toEqual(tokens);
      const [alone, inside] = [shapeOf(bytes, 0, bytes.length, given), shapeOf(...place)];
      expect(alone.syntax?.understood === false ? inside.text === alone.text : inside === alone).toBe(true);
    });
    return fuzz(property, 2000);
  });

  test('have a shape and spans of bounded size', () => {
    const property = fc.property(text, dialect, (bytes, settings) => {
      const given = dialectOf(...settings);
      const { text: shown, sample = '' } = shapeOf(bytes, 0, bytes.length, given);
      expect(shown.length).toBeLessThanOrEqual(4 * bytes.length + 4);
      // The sample may be an earlier text of the same shape, which is kept only up to 2 kB.
      expect(sample.length).toBeLessThanOrEqual(Math.max(2048, 4 * bytes.length));
      const spans = statementSpans(bytes, 0, bytes.length, given);
      const edges = spans.flatMap((span) => {
        const inner = innerSpan(bytes, span, given) ?? span;
        return [span.start, inner.start, inner.end, span.end];
      });
      expect([0, ...edges, bytes.length]).toEqual([0, ...edges, bytes.length].sort((a, b) => a - b));
    });
    return fuzz(property, 1500);
  });
});

describe.each(['SJIS', 'BIG5', 'GBK', 'UHC', 'GB18030', 'EUC_JP', 'EUC_KR'])('with any character of %s', (encoding) => {
  const dialect = dialectOf(encoding, true);
  const trail = fc.oneof(fc.constantFrom(0x5c, 0x5b, 0x5d, 0x45, 0x7c, 0x40), fc.integer({ min: 0x40, max: 0xfe }));
  const isWhole = (bytes: Buffer) => /^[^\0-\x7f]$/u.test(dialect.decode(bytes) ?? '');
  const character = fc
    .tuple(fc.integer({ min: 0x81, max: 0xfe }), trail)
    .map((pair) => Buffer.from(pair))
    .filter(isWhole);

  /** What the scanner calls the tokens whose contents must never be read as SQL. */
  const OPAQUE = new Map<TokenKind, RegExp>([
    [Token.String, /^SCONST$/],
    [Token.QuotedName, /^IDENT$/],
    [Token.Comment, /COMMENT$/],
  ]);
  const OPAQUE_PIECES = ["'é'", "E'é'", "E'\\é'", "E'é\\''", '"é"', '$é$;é$é$', '/*é*/', '--é\n', 'é', "ée'\\'"];

  test("strings, names and comments are where PostgreSQL's scanner finds them", () => {
    const text = soupOf([...OPAQUE_PIECES, ...OPAQUE_PIECES, ..." ;'\\(1"], 6);
    const property = fc.property(text, character, (template, own) => {
      const decoded = template.replaceAll('é', dialect.decode(own) as string);
      const scanned = attempt(() => scanSync(decoded).tokens, Error);
      // Unlike the server, the scanner refuses a comment in a continued string.
      fc.pre(!(scanned instanceof Error) && !/'\s*--/.test(template));
      const bytes = bytesOf(template.replaceAll('é', () => own.toString('latin1')));
      const found = lex(bytes, 0, bytes.length, dialect).map(({ kind, start, end }) => ({
        text: dialect.decode(bytes.subarray(start, end)),
        tokenName: expect.stringMatching(OPAQUE.get(kind) ?? /^(?!SCONST|.*COMMENT)/),
      }));
      expect((scanned as ScanToken[]).map(({ text, tokenName }) => ({ text, tokenName }))).toEqual(found);
    });
    return fuzz(property, 150);
  });
});

describe('a text that PostgreSQL accepts', () => {
  const treeOf = (text: string) => attempt(() => parseSync(text).stmts ?? [], Error);

  /** The tables, functions, columns and kinds of node in a tree: what its effects are worked out from. */
  const namesIn = (tree: unknown) =>
    new Set(JSON.stringify(tree).match(/"(relname|schemaname|name)":"[^"]*"|"String":\{[^}]*\}|"[A-Z]\w+":/g));

  test('has a shape with the same statements and the same names', () => {
    const property = fc.asyncProperty(nearlyValid, async (text) => {
      const tree = treeOf(text);
      if (tree instanceof Error) return fc.pre(false);
      const own = shape(text);
      const statements = tree.map(({ stmt }) => classifyStatement(stmt));
      expect(await readSyntax(own)).toEqual({ understood: true, statements });
      expect(namesIn(treeOf(own.sample ?? ''))).toEqual(namesIn(tree));
      expect(statementSpans(Buffer.from(text), 0, Buffer.byteLength(text), UTF8)).toHaveLength(tree.length);
      if (statements.some(({ kind }) => kind === 'reset' || kind === 'discard')) expect(own.mayReset).toBe(true);
    });
    return fuzz(property, 700);
  });

  test('has its names found in one pass, however many are outside ASCII', () => {
    const names = Array.from({ length: 30_000 }, (_, i) => `é${i}`);
    const own = shape(Buffer.from(`SELECT ${names}`, 'latin1'), dialectOf('LATIN1', true));
    expect(unlessHung(() => names.map((name) => own.bytesOf(name)))).toEqual(names);
  });
});

test('no long run of characters holds up the lexer, wherever it stands', () => {
  const property = fc.property(stretched(VALID, PIECES, 300_000), ({ text }) => {
    const bytes = Buffer.from(text());
    const spans = unlessHung(() => shape(bytes).text && statementSpans(bytes, 0, bytes.length, UTF8));
    expect(spans.length).toBeLessThan(bytes.length);
  });
  return fuzz(property, 12);
});
