import { describe, expect, test } from 'vitest';
import { cellsOf, type Message, startCluster, throwIfError } from '../harness/index.ts';
import { codeOf, custom, execute, onTwoBackends, prepare, startPooler } from './support.ts';

const cluster = await startCluster();
await cluster.primary.sql("CREATE DATABASE western ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
const pgweir = await startPooler(cluster, 2);

const bytes = (text: string) => Buffer.from(text, 'latin1');
const firstCell = (messages: Message[]) =>
  throwIfError(messages)
    .flatMap(({ type, body }) => (type === 'D' ? cellsOf(body) : []))[0]
    ?.toString('latin1');

// The second byte of the SJIS character is that of a backslash.
describe.for([
  ['LATIN1', 'postgres', '\xe9', 'é'],
  ['SJIS', 'postgres', '\x95\x5c', '表'],
  ['UTF8', 'western', '\xc3\xa9', 'é'],
])('a %s client of %s', ([client_encoding, database, raw, character]) => {
  const login = { database, parameters: { client_encoding } };

  test('keeps settings that are not ASCII', () =>
    onTwoBackends(
      pgweir,
      async ({ a, b, move }) => {
        throwIfError(await a.query(bytes(`SELECT E'${raw}'; SET app.tenant = '${raw}'; SELECT ''`)));
        expect(await b.value(custom('app.tenant'))).toBe('');
        await move();
        expect(firstCell(await a.query('SHOW app.tenant'))).toBe(raw);
        await a.rows("SET client_encoding = 'UTF8'");
        await move();
        expect(await a.value('SHOW app.tenant')).toBe(character);
      },
      login,
    ));

  test('keeps statements whose names and texts are not ASCII', () =>
    onTwoBackends(
      pgweir,
      async ({ a, move }) => {
        await prepare(a, 's', bytes(`SELECT E'${raw}'`));
        throwIfError(await a.query(bytes(`PREPARE "${raw}" AS SELECT E'${raw}'; SELECT 1`)));
        await move();
        expect(firstCell(await execute(a, 's'))).toBe(raw);
        expect(firstCell(await a.query(bytes(`EXECUTE "${raw}"`)))).toBe(raw);
        throwIfError(await a.query(bytes(`DEALLOCATE "${raw}"`)));
        await a.rows("SET client_encoding = 'UTF8'");
        await move();
        expect(firstCell(await execute(a, 's'))).toBe(Buffer.from(character).toString('latin1'));
      },
      login,
    ));

  test('gets error positions in characters', () =>
    onTwoBackends(
      pgweir,
      async ({ a }) =>
        expect(await codeOf(a.query(bytes(`SELECT '${raw}'; RESET ALL; SELECT '${raw}', missing`)))).toBe('42703'),
      login,
    ));
});

test("a setting that the client's encoding cannot show still follows it", () =>
  onTwoBackends(pgweir, async ({ a, move }) => {
    await a.rows("SET app.tenant = '表'; SET client_encoding = 'LATIN1'");
    await move();
    expect(await a.value("SELECT ascii(current_setting('app.tenant'))")).toBe(`${'表'.codePointAt(0)}`);
  }));

test('bytes that are not in the encoding get the error of the server', () =>
  onTwoBackends(pgweir, async ({ a }) => {
    expect(await codeOf(a.query(bytes("SET app.tenant = '\xff'")))).toBe('22021');
  }));

const alwaysConforming = Number(await cluster.primary.value('SHOW server_version_num')) >= 190_000;

test.skipIf(alwaysConforming)('a SET is seen when backslashes escape quotes', () =>
  onTwoBackends(pgweir, async ({ a, b, move }) => {
    await a.rows('SET standard_conforming_strings = off');
    await a.rows("SELECT '\\''; SET work_mem = '9MB'; -- '");
    expect(await b.value('SHOW work_mem')).toBe('4MB');
    await move();
    expect(await a.value('SHOW work_mem')).toBe('9MB');
  }),
);
