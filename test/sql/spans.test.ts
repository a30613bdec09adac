import fc from 'fast-check';
import type { RawStmt } from 'libpg-query';
import { expect, test } from 'vitest';
import { type Dialect, dialectOf } from '../../src/sql/dialect.ts';
import { parseSql } from '../../src/sql/parser.ts';
import { characterCount, innerSpan, type Span, statementSpans } from '../../src/sql/spans.ts';
import { bytes, TRICKY_CHARACTERS, UTF8 } from './support.ts';

const STATEMENTS: readonly string[] = [
  'BEGIN',
  'END',
  "SELECT ';', E'表', \"表;\" /* ; */, $表$;$表$",
  'SELECT begin atomic FROM t',
  'CREATE RULE r AS ON INSERT TO t DO (DELETE FROM a; DELETE FROM b)',
  'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT 1 AS end, t.case; END',
  'CREATE OR REPLACE PROCEDURE p(begin atomic) BEGIN ATOMIC END',
  'CREATE FUNCTION begin() RETURNS int RETURN CASE WHEN a THEN 1 END',
];

test.each(TRICKY_CHARACTERS)(
  'statements in %s are where the parser finds them',
  async (encoding: string, tricky: string): Promise<void> => {
    const dialect: Dialect = dialectOf(encoding, true);
    const agrees = async (statements: string[], separator: string): Promise<void> => {
      const text: string = separator + statements.join(separator);
      const buffer: Buffer = bytes(text.replaceAll('表', tricky));
      const spans: Span[] = statementSpans(buffer, 0, buffer.length, dialect);
      const spelt = ({ start, end }: Span): string => buffer.toString('latin1', start, end).replaceAll(tricky, '表');
      expect(spans.map(spelt)).toEqual(statements);
      const position = ({ stmt_location }: RawStmt): number =>
        characterCount(Buffer.from(text), 0, stmt_location ?? 0, UTF8);
      expect(spans.map(({ start }: Span): number => characterCount(buffer, 0, start, dialect))).toEqual(
        (await parseSql(text))?.stmts?.map(position),
      );
    };
    const separator: fc.Arbitrary<string> = fc.constantFrom(';', ' ; ;\n', ' /* 表; */ ; -- ;\n');
    await fc.assert(fc.asyncProperty(fc.array(fc.constantFrom(...STATEMENTS), { maxLength: 5 }), separator, agrees), {
      seed: 5,
      numRuns: 60,
    });
  },
);

test.each([
  ["COPY ( /* a */ SELECT (1), ')' ) TO STDOUT (FORMAT csv)", "SELECT (1), ')'"],
  ['COPY t (a) TO STDOUT', undefined],
  ['EXPLAIN SELECT 1', 'SELECT 1'],
  ['explain analyse verbose DELETE FROM t', 'DELETE FROM t'],
  ['EXPLAIN (ANALYZE, FORMAT JSON) (SELECT 1)', '(SELECT 1)'],
  ['EXPLAIN (SELECT 1) UNION SELECT 2', '(SELECT 1) UNION SELECT 2'],
  ['PREPARE "as" (numeric(1, 2)) AS SELECT 1 AS a', 'SELECT 1 AS a'],
  ["PREPARE TRANSACTION 'a'", undefined],
  ['SELECT 1', undefined],
])('the statement inside %s is %s', (text: string, expected: string | undefined): void => {
  const buffer: Buffer = bytes(`BEGIN;${text};END`);
  const inner: Span | undefined = innerSpan(buffer, { start: 6, end: 6 + text.length }, UTF8);
  expect(inner && buffer.toString('latin1', inner.start, inner.end)).toBe(expected);
});

test('every spelling of an encoding gives one dialect', (): void => {
  expect(dialectOf('utf-8', true)).toBe(UTF8);
  expect(dialectOf('unicode', true)).toBe(UTF8);
  expect(dialectOf('Shift_JIS', false)).toMatchObject({ encoding: 'SJIS', standardConformingStrings: false });
});
