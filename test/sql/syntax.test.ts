import fc from 'fast-check';
import type { RawStmt } from 'libpg-query';
import { describe, expect, test } from 'vitest';
import { type ParseResult, parsePlpgsql, parseSql } from '../../src/sql/parser.ts';
import { quoteIdentifier, quoteLiteral } from '../../src/sql/quote.ts';
import { classifyStatement, readSyntax } from '../../src/sql/read-syntax.ts';
import type { Shape } from '../../src/sql/shape.ts';
import type { Statement, Syntax, TransactionAction } from '../../src/sql/syntax.ts';
import { bytes, SJIS, shape } from './support.ts';

function transaction(action: TransactionAction, rest: object = {}): Statement {
  return { kind: 'transaction', action, chain: false, readOnly: undefined, isolation: undefined, ...rest };
}

const set = (...names: string[]): Statement => ({ kind: 'set', names, local: false });
const reset = (name?: string): Statement => ({ kind: 'reset', name, local: false });

test.each<[string, Statement]>([
  ['WITH d AS (DELETE FROM t) TABLE t', { kind: 'select' }],
  ['MERGE INTO t USING s ON true WHEN MATCHED THEN DELETE', { kind: 'write' }],
  ['UPDATE t SET v = DEFAULT', { kind: 'write' }],
  ['SELECT 1 INTO x UNION SELECT 2', { kind: 'planned' }],
  ['DECLARE c CURSOR FOR SELECT 1', { kind: 'planned' }],
  ['COPY t FROM STDIN', { kind: 'copy', direction: 'in', of: undefined }],
  ['COPY (SELECT 1) TO STDOUT', { kind: 'copy', direction: 'out', of: { kind: 'select' } }],
  ['EXPLAIN ANALYZE DELETE FROM t', { kind: 'explain', analyze: true, pgweir: false, of: { kind: 'write' } }],
  ['EXPLAIN (ANALYZE 0, PGWEIR) SELECT', { kind: 'explain', analyze: false, pgweir: true, of: { kind: 'select' } }],
  ['BEGIN READ WRITE, READ ONLY', transaction('begin', { readOnly: true })],
  ['START TRANSACTION ISOLATION LEVEL SERIALIZABLE', transaction('begin', { isolation: 'serializable' })],
  ['END AND CHAIN', transaction('commit', { chain: true })],
  ['ROLLBACK TO s', transaction('rollback-to')],
  ["COMMIT PREPARED 'g'", transaction('commit-prepared')],
  ['SET TRANSACTION READ WRITE', transaction('set-transaction', { readOnly: false })],
  ["SET TRANSACTION SNAPSHOT 'a'", transaction('set-transaction')],
  ["SET transaction_read_only = 'Y'", transaction('set-transaction', { readOnly: true })],
  ["SET transaction_isolation = 'Repeatable Read'", transaction('set-transaction', { isolation: 'repeatable read' })],
  ['SET LOCAL "App".tenant = 1', { kind: 'set', names: ['app.tenant'], local: true }],
  ["SET TIME ZONE 'UTC'", set('timezone')],
  ["SET NAMES 'UTF8'", set('client_encoding')],
  ["SET SCHEMA 's'", set('search_path')],
  ['SET ROLE NONE', set('role')],
  ['SET SESSION AUTHORIZATION r', set('session_authorization')],
  ['SET XML OPTION DOCUMENT', set('xmloption')],
  ['SET SEED TO 0.5', set('seed')],
  [
    'SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY, DEFERRABLE',
    set('default_transaction_read_only', 'default_transaction_deferrable'),
  ],
  ['SET TIME ZONE LOCAL', reset('timezone')],
  ['SET NAMES', reset('client_encoding')],
  ['SET work_mem TO DEFAULT', reset('work_mem')],
  ['RESET ALL', reset()],
  ['SHOW "DateStyle"', { kind: 'show', name: 'datestyle' }],
  ['DISCARD TEMPORARY', { kind: 'discard', target: 'temp' }],
  ['PREPARE Né (int) AS SELECT $1', { kind: 'prepare', name: 'n\xc3\xa9', of: { kind: 'select' } }],
  [`EXECUTE ${'p'.repeat(70)}`, { kind: 'execute', name: 'p'.repeat(63), into: false }],
  ['CREATE TABLE x AS EXECUTE "P"', { kind: 'execute', name: 'P', into: true }],
  ['DEALLOCATE ALL', { kind: 'deallocate', name: undefined }],
  ['SET CONSTRAINTS ALL DEFERRED', { kind: 'other' }],
])(
  '%s is classified, and the lexer knows whether it resets',
  async (text: string, expected: Statement): Promise<void> => {
    expect(await readSyntax(shape(text))).toEqual({ understood: true, statements: [expected] });
    expect(shape(`SELECT 1; ${text};`).mayReset).toBe(expected.kind === 'reset' || expected.kind === 'discard');
  },
);

test.each(['', ' ; ;', '-- nothing'])('%j is understood and has no statements', async (text: string): Promise<void> => {
  expect(await readSyntax(shape(text))).toEqual({ understood: true, statements: [] });
});

test.each(['SELEC 1', "SELECT 'é", 'SELECT 1 /* é'])('%j is not understood', async (text: string): Promise<void> => {
  const refused: Shape = shape(text);
  await readSyntax(refused);
  expect(refused.syntax).toEqual({ understood: false, statements: [] });
});

test("a name is given in the client's own bytes", async (): Promise<void> => {
  const { statements }: Syntax = await readSyntax(shape(bytes('DEALLOCATE A\x95\\'), SJIS));
  expect(statements).toEqual([{ kind: 'deallocate', name: 'a\x95\\' }]);
});

test('texts of one shape have the syntax that each has alone', async (): Promise<void> => {
  const template: fc.Arbitrary<string> = fc.constantFrom(
    ...['SELECT @, @ IN (@, @, @, @)', 'VALUES (@), (@), (@), (@)', 'SELECT @::regclass', 'SELECT 1::float(@)'],
    ...['EXPLAIN (ANALYZE @) SELECT @', 'SET transaction_read_only = @', 'SET transaction_isolation TO @'],
    ...['SET a.b = @', 'SET TIME ZONE @', 'FETCH @ FROM c', 'DO @', 'NOTIFY c, @', "SELECT U&'a' UESCAPE @"],
  );
  const literal: fc.Arbitrary<string> = fc.constantFrom(
    ...['0', '1', '99', '-1', '3000000000', '1.5', "'on'", "'off'", "'!'", "'é'", "E'\\x6fn'", "'o'\n'n'"],
    ...["'serializable'", '$$;$$', "B'1'", "N'a'", 'DEFAULT', 'NULL'],
  );
  const agrees = async (templates: string[], literals: string[]): Promise<void> => {
    let used = 0;
    const text: string = templates.join(';').replaceAll('@', (): string => literals[used++ % literals.length] ?? '');
    const tree: ParseResult | undefined = await parseSql(text);
    const statements: Statement[] = (tree?.stmts ?? []).map(({ stmt }: RawStmt): Statement => classifyStatement(stmt));
    expect(await readSyntax(shape(text))).toEqual({ understood: tree !== undefined, statements });
  };
  const lengths = { minLength: 1, maxLength: 2 };
  await fc.assert(fc.asyncProperty(fc.array(template, lengths), fc.array(literal, lengths), agrees), {
    seed: 3,
    numRuns: 3000,
  });
});

describe('the parser', (): void => {
  const padding: string = ' '.repeat(5000);

  test('gives one tree on the event loop and off it', async (): Promise<void> => {
    const tree: ParseResult | undefined = await parseSql('SELECT é;');
    expect(tree?.stmts).toHaveLength(1);
    const texts: string[] = [`SELECT é;${padding}`, `SELEC${padding}`, `SELECT é;${padding}`];
    expect(await Promise.all(texts.map(parseSql))).toEqual([tree, undefined, tree]);
  });

  test('is still usable after a text too deep for its stack', async (): Promise<void> => {
    expect(await parseSql(`SELECT 1${'+1'.repeat(50_000)}`)).toBeUndefined();
    expect((await parseSql(`SELECT 1;${padding}`))?.stmts).toHaveLength(1);
  });

  test('refuses a text over a megabyte', async (): Promise<void> => {
    expect(await parseSql(`SELECT 1${padding.repeat(300)}`)).toBeUndefined();
  });

  test('reads PL/pgSQL', async (): Promise<void> => {
    expect(JSON.stringify(await parsePlpgsql('DO $$BEGIN PERFORM f(); END$$'))).toContain('"query":"SELECT f()"');
    expect(await parsePlpgsql('DO $$BEGIN$$')).toBeUndefined();
  });

  test('reads back a quoted name and literal unchanged', async (): Promise<void> => {
    const text = 'a\\\'b"C';
    const tree: ParseResult | undefined = await parseSql(`SET ${quoteIdentifier(text)} = ${quoteLiteral(text)}`);
    expect(tree?.stmts?.[0]?.stmt).toMatchObject({
      VariableSetStmt: { name: text, args: [{ A_Const: { sval: { sval: text } } }] },
    });
    expect(quoteLiteral('\\')).toBe("E'\\\\'");
  });
});
