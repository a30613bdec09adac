/** Kinds of token. Each value is a control character, so that it can mark a token's start in a shape's key. */
export const Token = {
  End: 0,
  /** A keyword or an unquoted name. */
  Word: 1,
  /** One of `( ) [ ] , ; . .. : :: :=`. */
  Punctuation: 2,
  /** A whole run of operator characters, which PostgreSQL may read as several operators. */
  Operator: 3,
  Parameter: 4,
  QuotedName: 5,
  /** `U&"…"` */
  UnicodeName: 6,
  Comment: 7,
  /** Something that PostgreSQL refuses: an unclosed quote or comment, a stray character, junk after a number. */
  Broken: 8,
  Int4: 9,
  Int8: 10,
  Numeric: 11,
  /** A number whose type its digits do not tell: `0x10`, `1_000`, and the two that a minus sign makes narrower. */
  OtherNumber: 12,
  /** `B'…'` or `X'…'` */
  BitString: 13,
  /** `'…'`, `E'…'` or dollar-quoted. */
  String: 14,
  /** `N'…'` */
  NationalString: 15,
  /** `U&'…'` */
  UnicodeString: 16,
} as const;

export type TokenKind = (typeof Token)[keyof typeof Token];

export const QUOTE = 0x27;
export const DOUBLE_QUOTE = 0x22;
export const BACKSLASH = 0x5c;
export const DOLLAR = 0x24;

/** What a byte can begin. Those from `Digit` up can also continue a word. */
export const Byte = {
  Stray: 0,
  Space: 1,
  Punctuation: 2,
  Operator: 3,
  Quote: 4,
  Digit: 5,
  Dollar: 6,
  Letter: 7,
} as const;

export const BYTE_CLASS: Uint8Array = new Uint8Array(256).fill(Byte.Letter, 0x80);
for (const [characters, byteClass] of [
  [' \t\n\r\f\v', Byte.Space],
  ['()[],;.:', Byte.Punctuation],
  ['+-*/<>=~!@#%^&|`?', Byte.Operator],
  ['\'"', Byte.Quote],
  ['0123456789', Byte.Digit],
  ['$', Byte.Dollar],
  ['abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_', Byte.Letter],
] as const) {
  for (const byte of Buffer.from(characters)) BYTE_CLASS[byte] = byteClass;
}

export const LOWER_CASE: Uint8Array = new Uint8Array(256).map((_: number, byte: number): number =>
  byte >= 0x41 && byte <= 0x5a ? byte + 0x20 : byte,
);

/** Whether the bytes at `at` spell `lowerCase`, in either case. The caller checks the bounds. */
export function spells(bytes: Uint8Array, at: number, lowerCase: string): boolean {
  for (let i = 0; i < lowerCase.length; i++) {
    if (LOWER_CASE[bytes[at + i] as number] !== lowerCase.charCodeAt(i)) return false;
  }
  return true;
}
