/** Tells whether a string literal could make a date or time that depends on the clock. */

import { continuation, step } from './delimited.ts';
import type { Lexer } from './lexer.ts';
import { BACKSLASH, DOLLAR, DOUBLE_QUOTE, LOWER_CASE, QUOTE, Token, type TokenKind } from './token.ts';

// A shift-and matcher: one bit for each letter of each word, set while the text so far ends in that prefix.
const BITS_OF_LETTER: Int32Array = new Int32Array(128);
let firstBits = 0;
let lastBits = 0;
let nextBit = 1;
for (const word of ['now', 'today', 'tomorrow', 'yesterday']) {
  firstBits |= nextBit;
  for (const letter of Buffer.from(word)) {
    BITS_OF_LETTER[letter] = (BITS_OF_LETTER[letter] as number) | nextBit;
    nextBit <<= 1;
  }
  lastBits |= nextBit >> 1;
}
const AFTER_LETTER: number = 1 << 28;
const FOUND: number = 1 << 29;

function feed(state: number, character: number): number {
  if (state === FOUND) return FOUND;
  const letter: number = character < 0x80 ? (LOWER_CASE[character] as number) : 0;
  if (letter >= 0x61 && letter <= 0x7a) {
    const begun: number = state & AFTER_LETTER ? 0 : firstBits;
    return ((((state << 1) & ~firstBits) | begun) & (BITS_OF_LETTER[letter] as number)) | AFTER_LETTER;
  }
  if (state & lastBits) return FOUND;
  // Arrays, ranges and rows drop these two, even from the middle of a word.
  return character === BACKSLASH || character === DOUBLE_QUOTE ? state & ~AFTER_LETTER : 0;
}

/** Where the escape last read ends: a second result that costs no allocation. */
let escapeEnd = 0;

function readDigits(bytes: Uint8Array, from: number, most: number, radix: number): number {
  let value = 0;
  for (escapeEnd = from; escapeEnd < from + most; escapeEnd++) {
    const byte = LOWER_CASE[bytes[escapeEnd] as number] as number;
    const digit: number = byte >= 0x61 ? byte - 0x57 : byte <= 0x39 ? byte - 0x30 : -1;
    if (digit < 0 || digit >= radix) break;
    value = (value * radix + digit) & 0xffffff;
  }
  return value;
}

/** `at` is just after the backslash. */
function readEscape(lexer: Lexer, at: number): number {
  const { bytes } = lexer;
  const byte = bytes[at] as number;
  if (byte >= 0x30 && byte <= 0x37) return readDigits(bytes, at, 3, 8) & 0xff;
  if (byte === 0x78 /* x */) return readDigits(bytes, at + 1, 2, 16);
  if (byte === 0x75 /* u */) return readDigits(bytes, at + 1, 4, 16);
  if (byte === 0x55 /* U */) return readDigits(bytes, at + 1, 8, 16);
  escapeEnd = step(bytes, at, lexer.end, lexer.hidesAscii);
  const isControl: boolean = byte === 0x62 || byte === 0x66 || byte === 0x6e || byte === 0x72 || byte === 0x74;
  return isControl || byte === 0x76 ? 0x20 : byte;
}

/** Looks at the string that the lexer has just read. A `U&` string's escapes can be redefined, so any may count. */
export function mentionsTime(lexer: Lexer, kind: TokenKind): boolean {
  if (kind === Token.UnicodeString) return true;
  const { bytes, end, escapes } = lexer;
  const delimiter: number = bytes[lexer.start] === DOLLAR ? DOLLAR : QUOTE;
  let at: number = delimiter === DOLLAR ? lexer.start + 1 : lexer.start;
  while (bytes[at] !== delimiter) at++;
  at++;
  const last: number = delimiter === DOLLAR ? end - (at - lexer.start) : end - 1;
  let state = 0;
  while (at < last && state !== FOUND) {
    let character = bytes[at] as number;
    if (character === QUOTE && delimiter === QUOTE) {
      if (bytes[at + 1] !== QUOTE) {
        at = continuation(bytes, at + 1, end) ?? end;
        continue;
      }
      at += 2;
    } else if (character === BACKSLASH && escapes) {
      character = readEscape(lexer, at + 1);
      at = escapeEnd;
    } else {
      at = character < 0x80 ? at + 1 : step(bytes, at, last, lexer.hidesAscii);
    }
    state = feed(state, character);
  }
  return feed(state, 0) === FOUND;
}
