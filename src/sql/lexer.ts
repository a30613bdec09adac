import {
  endOfBlockComment,
  endOfDollarString,
  endOfLine,
  endOfQuotedName,
  endOfString,
  type Quoting,
  step,
  UNCLOSED,
} from './delimited.ts';
import type { Dialect } from './dialect.ts';
import { BYTE_CLASS, Byte, DOLLAR, DOUBLE_QUOTE, LOWER_CASE, QUOTE, spells, Token, type TokenKind } from './token.ts';

const DOT = 0x2e;
const COLON = 0x3a;
const UNDERSCORE = 0x5f;
const NOTHING: Buffer = Buffer.alloc(0);

/** Splits a text where PostgreSQL's scanner does, in linear time and with no allocation. */
export class Lexer {
  bytes: Buffer = NOTHING;
  /** The last token spans `start` to `end`. Setting `end` moves the lexer. */
  start = 0;
  end = 0;
  /** Whether backslashes escape in the last string. */
  escapes = false;
  hidesAscii: Uint8Array = new Uint8Array(256);
  private limit = 0;
  private plainQuoting: Quoting = 'doubling';

  open(bytes: Buffer, start: number, end: number, dialect: Dialect): this {
    this.bytes = bytes;
    this.start = start;
    this.end = start;
    this.limit = end;
    this.hidesAscii = dialect.hidesAscii;
    this.plainQuoting = dialect.standardConformingStrings ? 'doubling' : 'backslash';
    return this;
  }

  /** Lets go of the text, which may be large. */
  close(): void {
    this.bytes = NOTHING;
  }

  next(): TokenKind {
    const { bytes, limit } = this;
    for (let at: number = this.end; at < limit; at++) {
      const byte = bytes[at] as number;
      const byteClass = BYTE_CLASS[byte] as number;
      if (byteClass === Byte.Space) continue;
      this.start = at;
      if (byteClass === Byte.Letter) return this.word(at);
      if (byteClass === Byte.Punctuation) return this.punctuation(at, byte);
      if (byteClass === Byte.Operator) return this.operator(at);
      if (byteClass === Byte.Digit) return this.number(at);
      if (byte === QUOTE) return this.string(Token.String, at, this.plainQuoting);
      if (byte === DOUBLE_QUOTE) return this.take(Token.QuotedName, endOfQuotedName(bytes, at, limit));
      return byte === DOLLAR ? this.dollar(at) : this.take(Token.Broken, at + 1);
    }
    this.start = limit;
    return this.take(Token.End, limit);
  }

  /** Moves to the next token that is not a comment. False at the end. */
  advance(): boolean {
    let kind: TokenKind = this.next();
    while (kind === Token.Comment) kind = this.next();
    return kind !== Token.End;
  }

  /** Whether the last token is this keyword or punctuation. */
  is(lowerCase: string): boolean {
    return this.end - this.start === lowerCase.length && spells(this.bytes, this.start, lowerCase);
  }

  private take(kind: TokenKind, end: number): TokenKind {
    this.end = end === UNCLOSED ? this.limit : end;
    return end === UNCLOSED ? Token.Broken : kind;
  }

  private peek(at: number): number {
    return at < this.limit ? (this.bytes[at] as number) : 0;
  }

  private endOfWord(from: number): number {
    const { bytes, limit } = this;
    let at: number = from;
    while (at < limit) {
      const byte = bytes[at] as number;
      if (byte >= 0x80) at = step(bytes, at, limit, this.hidesAscii);
      else if ((BYTE_CLASS[byte] as number) >= Byte.Digit) at++;
      else break;
    }
    return at;
  }

  private word(start: number): TokenKind {
    const end: number = this.endOfWord(start);
    this.end = end;
    return end === start + 1 ? this.letter(LOWER_CASE[this.peek(start)] as number, end) : Token.Word;
  }

  /** A word of one letter may be the prefix of a quoted token. */
  private letter(letter: number, after: number): TokenKind {
    if (this.peek(after) === QUOTE) {
      if (letter === 0x65 /* e */) return this.string(Token.String, after, 'backslash');
      if (letter === 0x6e /* n */) return this.string(Token.NationalString, after, this.plainQuoting);
      if (letter === 0x62 /* b */ || letter === 0x78 /* x */) return this.string(Token.BitString, after, 'nothing');
    } else if (letter === 0x75 /* u */ && this.peek(after) === 0x26 /* & */) {
      const quote: number = this.peek(after + 1);
      if (quote === QUOTE) return this.string(Token.UnicodeString, after + 1, 'doubling');
      if (quote === DOUBLE_QUOTE)
        return this.take(Token.UnicodeName, endOfQuotedName(this.bytes, after + 1, this.limit));
    }
    return Token.Word;
  }

  private string(kind: TokenKind, quote: number, quoting: Quoting): TokenKind {
    this.escapes = quoting === 'backslash';
    return this.take(kind, endOfString(this.bytes, quote, this.limit, quoting, this.hidesAscii));
  }

  private punctuation(at: number, byte: number): TokenKind {
    const next: number = this.peek(at + 1);
    if (byte === DOT && BYTE_CLASS[next] === Byte.Digit) return this.number(at);
    const isPair: boolean = byte === COLON ? next === COLON || next === 0x3d /* = */ : byte === DOT && next === DOT;
    return this.take(Token.Punctuation, isPair ? at + 2 : at + 1);
  }

  private operator(start: number): TokenKind {
    let at: number = start;
    for (let byte: number = this.peek(at); BYTE_CLASS[byte] === Byte.Operator; byte = this.peek(++at)) {
      const opensLine: boolean = byte === 0x2d && this.peek(at + 1) === 0x2d;
      if (!opensLine && !(byte === 0x2f && this.peek(at + 1) === 0x2a)) continue;
      if (at > start) break;
      return this.take(Token.Comment, (opensLine ? endOfLine : endOfBlockComment)(this.bytes, at, this.limit));
    }
    return this.take(Token.Operator, at);
  }

  private dollar(start: number): TokenKind {
    let at: number = start + 1;
    if (this.isDigit(at)) {
      while (this.isDigit(at)) at++;
      return this.unlessJunkFollows(Token.Parameter, at);
    }
    while (this.isDigit(at) || BYTE_CLASS[this.peek(at)] === Byte.Letter) {
      at = step(this.bytes, at, this.limit, this.hidesAscii);
    }
    if (this.peek(at) !== DOLLAR) return this.take(Token.Broken, at);
    this.escapes = false;
    return this.take(Token.String, endOfDollarString(this.bytes, start, at + 1, this.limit));
  }

  private isDigit(at: number): boolean {
    return BYTE_CLASS[this.peek(at)] === Byte.Digit;
  }

  private endOfDigits(from: number): number {
    let at: number = from;
    while (this.isDigit(at) || (at > from && this.peek(at) === UNDERSCORE && this.isDigit(at + 1))) at++;
    return at;
  }

  private number(start: number): TokenKind {
    const wholeEnd: number = this.endOfDigits(start);
    let at: number = wholeEnd;
    if (this.peek(at) === DOT && this.peek(at + 1) !== DOT) at = this.endOfDigits(at + 1);
    const letter = LOWER_CASE[this.peek(at)] as number;
    if (letter === 0x65 /* e */) {
      const sign: number = this.peek(at + 1);
      const exponent: number = sign === 0x2b || sign === 0x2d ? at + 2 : at + 1;
      if (this.isDigit(exponent)) at = this.endOfDigits(exponent);
    } else if (
      at === start + 1 &&
      this.peek(start) === 0x30 &&
      (letter === 0x78 || letter === 0x6f || letter === 0x62)
    ) {
      return this.take(Token.OtherNumber, this.endOfWord(at));
    }
    return this.unlessJunkFollows(at === wholeEnd ? integerKind(this.bytes, start, at) : Token.Numeric, at);
  }

  private unlessJunkFollows(kind: TokenKind, end: number): TokenKind {
    if (BYTE_CLASS[this.peek(end)] === Byte.Letter) return this.take(Token.Broken, this.endOfWord(end));
    return this.take(kind, end);
  }
}

/** The magnitudes of the lowest int4 and int8. */
const INT4_BOUND = '2147483648';
const INT8_BOUND = '9223372036854775808';

function integerKind(bytes: Uint8Array, start: number, end: number): TokenKind {
  if (end - start < INT4_BOUND.length) return Token.Int4;
  for (let at: number = start; at < end; at++) if (bytes[at] === UNDERSCORE) return Token.OtherNumber;
  let first: number = start;
  while (first < end && bytes[first] === 0x30) first++;
  const toInt4: number = compareDigits(bytes, first, end, INT4_BOUND);
  const toInt8: number = compareDigits(bytes, first, end, INT8_BOUND);
  if (toInt4 === 0 || toInt8 === 0) return Token.OtherNumber;
  if (toInt4 < 0) return Token.Int4;
  return toInt8 < 0 ? Token.Int8 : Token.Numeric;
}

function compareDigits(bytes: Uint8Array, start: number, end: number, digits: string): number {
  let difference: number = end - start - digits.length;
  for (let i = 0; difference === 0 && i < digits.length; i++) {
    difference = (bytes[start + i] as number) - digits.charCodeAt(i);
  }
  return difference;
}
