import fc from 'fast-check';
import { type Dialect, dialectOf } from '../../src/sql/dialect.ts';
import { type Shape, shapeOf } from '../../src/sql/shape.ts';

export const UTF8: Dialect = dialectOf('UTF8', true);
export const OLD_STRINGS: Dialect = dialectOf('UTF8', false);
export const SJIS: Dialect = dialectOf('SJIS', true);

/** The text lies between bytes that would change its meaning if they were read. */
export function shape(text: string | Buffer, dialect: Dialect = UTF8): Shape {
  const buffer: Buffer = Buffer.concat([Buffer.from("'"), Buffer.from(text), Buffer.from("'1")]);
  return shapeOf(buffer, 1, buffer.length - 2, dialect);
}

/** One byte for each character. */
export function bytes(text: string): Buffer {
  return Buffer.from(text, 'latin1');
}

export function joined(parts: readonly string[], minLength: number, maxLength: number): fc.Arbitrary<string> {
  return fc
    .array(fc.constantFrom(...parts), { minLength, maxLength })
    .map((chosen: string[]): string => chosen.join(''));
}

/** For each encoding, a character whose last byte is a backslash or a letter. Tests write it as 表. */
export const TRICKY_CHARACTERS: readonly (readonly [string, string])[] = [
  ['UTF8', '\xe8\xa1\xa8'],
  ['SJIS', '\x95\\'],
  ['SHIFT_JIS_2004', '\x95\\'],
  ['BIG5', '\xb3\\'],
  ['GBK', '\x81\\'],
  ['UHC', '\x81E'],
  ['GB18030', '\x81\x30\x81\x30'],
  ['JOHAB', '\xe0\\'],
];
