import { BYTE_CLASS, Byte, spells } from './token.ts';

export interface Hints {
  readonly route: 'primary' | 'replica' | undefined;
  readonly cache: 'off' | 'force' | undefined;
  readonly cacheTtlMs: number | undefined;
}

const PRIMARY = 1;
const REPLICA = 2;
const NO_CACHE = 4;
const FORCE_CACHE = 8;
const NO_TTL: number = 2 ** 30 - 1;

const UNITS: readonly { readonly name: string; readonly ms: number }[] = [
  { name: 'ms', ms: 1 },
  { name: 's', ms: 1000 },
  { name: 'min', ms: 60_000 },
  { name: 'm', ms: 60_000 },
  { name: 'h', ms: 3_600_000 },
  { name: 'd', ms: 86_400_000 },
];

/** Gathers the hints in one text's comments, with no allocation. Of two that disagree, the safer wins. */
export class HintReader {
  flags = 0;
  ttlMs: number = NO_TTL;
  private at = 0;
  private end = 0;

  reset(): void {
    this.flags = 0;
    this.ttlMs = NO_TTL;
  }

  /** A comment counts only if the whole of it is hints. */
  read(bytes: Uint8Array, start: number, end: number): void {
    if (bytes[start] !== 0x2f /* slash */) return;
    this.at = start + 2;
    this.end = end - 2;
    const { flags, ttlMs } = this;
    this.skipSpace(bytes);
    if (this.accept(bytes, 'pgweir:')) this.readOwnHints(bytes);
    else if (this.accept(bytes, 'no load balance')) this.flags |= PRIMARY;
    else if (this.accept(bytes, 'no query cache')) this.flags |= NO_CACHE;
    else if (this.accept(bytes, 'force query cache')) this.flags |= FORCE_CACHE;
    if (this.at === this.end) return;
    this.flags = flags;
    this.ttlMs = ttlMs;
  }

  result(): Hints {
    const { flags, ttlMs } = this;
    const cache: Hints['cache'] = flags & NO_CACHE ? 'off' : flags & FORCE_CACHE ? 'force' : undefined;
    return {
      route: flags & PRIMARY ? 'primary' : flags & REPLICA ? 'replica' : undefined,
      cache,
      cacheTtlMs: cache === 'force' && ttlMs !== NO_TTL ? ttlMs : undefined,
    };
  }

  private readOwnHints(bytes: Uint8Array): void {
    for (;;) {
      if (this.accept(bytes, 'primary')) this.flags |= PRIMARY;
      else if (this.accept(bytes, 'replica')) this.flags |= REPLICA;
      else if (this.accept(bytes, 'no cache')) this.flags |= NO_CACHE;
      else if (this.accept(bytes, 'cache')) this.readCacheHint(bytes);
      else if (!this.accept(bytes, ',')) return;
    }
  }

  /** A time with no unit is in seconds. */
  private readCacheHint(bytes: Uint8Array): void {
    this.flags |= FORCE_CACHE;
    const start: number = this.at;
    if (!this.accept(bytes, 'ttl') || !this.accept(bytes, '=') || BYTE_CLASS[bytes[this.at] as number] !== Byte.Digit) {
      this.at = start;
      return;
    }
    let amount = 0;
    while (BYTE_CLASS[bytes[this.at] as number] === Byte.Digit) {
      amount = Math.min(amount * 10 + (bytes[this.at++] as number) - 0x30, NO_TTL);
    }
    this.skipSpace(bytes);
    this.ttlMs = Math.min(this.ttlMs, amount * this.readUnit(bytes), NO_TTL - 1);
  }

  private readUnit(bytes: Uint8Array): number {
    for (const { name, ms } of UNITS) if (this.accept(bytes, name)) return ms;
    return 1000;
  }

  private accept(bytes: Uint8Array, phrase: string): boolean {
    if (this.at + phrase.length > this.end || !spells(bytes, this.at, phrase)) return false;
    this.at += phrase.length;
    this.skipSpace(bytes);
    return true;
  }

  private skipSpace(bytes: Uint8Array): void {
    while (this.at < this.end && BYTE_CLASS[bytes[this.at] as number] === Byte.Space) this.at++;
  }
}
