/** Finds where quoted tokens and comments end. Each function returns the offset after the token, or UNCLOSED. */

import { BACKSLASH, BYTE_CLASS, Byte, DOLLAR, DOUBLE_QUOTE, QUOTE } from './token.ts';

export const UNCLOSED = -1;

const DASH = 0x2d;
const SLASH = 0x2f;
const STAR = 0x2a;
/** No encoding has a trail byte below this, so quotes and comment marks are never part of a wider character. */
const LOWEST_TRAIL = 0x30;

/** Steps over one byte, or over two when the second could be mistaken for ASCII. */
export function step(bytes: Uint8Array, at: number, end: number, hidesAscii: Uint8Array): number {
  const isPair: boolean =
    hidesAscii[bytes[at] as number] === 1 && at + 1 < end && (bytes[at + 1] as number) >= LOWEST_TRAIL;
  return isPair ? at + 2 : at + 1;
}

export function endOfLine(bytes: Uint8Array, from: number, end: number): number {
  let at: number = from;
  while (at < end && bytes[at] !== 0x0a && bytes[at] !== 0x0d) at++;
  return at;
}

export function endOfBlockComment(bytes: Uint8Array, start: number, end: number): number {
  let depth = 1;
  for (let at: number = start + 2; at + 1 < end; at++) {
    if (bytes[at] === STAR && bytes[at + 1] === SLASH) {
      at++;
      if (--depth === 0) return at + 1;
    } else if (bytes[at] === SLASH && bytes[at + 1] === STAR) {
      at++;
      depth++;
    }
  }
  return UNCLOSED;
}

/** After a closing quote: if a line break and another quote continue the string, the offset after that quote. */
export function continuation(bytes: Uint8Array, from: number, end: number): number | undefined {
  let sawLineBreak = false;
  let at: number = from;
  while (at < end) {
    const byte = bytes[at] as number;
    if (byte === QUOTE) return sawLineBreak ? at + 1 : undefined;
    if (byte === DASH && at + 1 < end && bytes[at + 1] === DASH) {
      at = endOfLine(bytes, at, end);
    } else if (BYTE_CLASS[byte] === Byte.Space) {
      sawLineBreak ||= byte === 0x0a || byte === 0x0d;
      at++;
    } else {
      break;
    }
  }
  return undefined;
}

/** What can stand for a quote inside a string. */
export type Quoting = 'nothing' | 'doubling' | 'backslash';

export function endOfString(
  bytes: Uint8Array,
  quote: number,
  end: number,
  quoting: Quoting,
  hidesAscii: Uint8Array,
): number {
  const escapes: boolean = quoting === 'backslash';
  let at: number = quote + 1;
  while (at < end) {
    const byte = bytes[at] as number;
    if (byte !== QUOTE) {
      if (!escapes) at++;
      else at = step(bytes, byte === BACKSLASH && at + 1 < end ? at + 1 : at, end, hidesAscii);
    } else if (quoting !== 'nothing' && at + 1 < end && bytes[at + 1] === QUOTE) {
      at += 2;
    } else {
      const next: number | undefined = continuation(bytes, at + 1, end);
      if (next === undefined) return at + 1;
      at = next;
    }
  }
  return UNCLOSED;
}

export function endOfQuotedName(bytes: Uint8Array, quote: number, end: number): number {
  for (let at: number = quote + 1; at < end; at++) {
    if (bytes[at] !== DOUBLE_QUOTE) continue;
    if (++at === end || bytes[at] !== DOUBLE_QUOTE) return at;
  }
  return UNCLOSED;
}

/** The opening `$tag$` spans `start` to `body`. A tag holds no `$`, so no byte is compared more than twice. */
export function endOfDollarString(bytes: Uint8Array, start: number, body: number, end: number): number {
  const length: number = body - start;
  for (let at: number = body; at + length <= end; at++) {
    if (bytes[at] !== DOLLAR) continue;
    let same = 1;
    while (same < length && bytes[at + same] === bytes[start + same]) same++;
    if (same === length) return at + length;
  }
  return UNCLOSED;
}
