import { SHORTEST_TRUST_MS } from '../catalog/budget.ts';
import type { Effects } from '../catalog/effects.ts';
import { presentStamp } from '../catalog/ledger.ts';
import { type Dependencies, type Searched, withResult } from '../catalog/rows/dependencies.ts';
import type { Shape } from '../sql/shape.ts';
import { Entry } from './entry.ts';
import { Origins, type Source } from './entry-origins.ts';
import { EntryStore } from './entry-store.ts';
import { type Ghost, Ghosts } from './ghosts.ts';
import { Shortfall } from './shortfall.ts';

export type { Entry, Source };

/** One cacheable request. `key` holds all that its answer depends on, other than the tables. */
export interface Read {
  readonly key: string;
  readonly shape: Shape;
  readonly effects: Effects;
  readonly source: Source;
}

/** After this many stores with no hit, only a sample of a shape's results is stored, until one is hit. */
const HITLESS_STORES = 512;
const COLD_SAMPLE = 32;

/**
 * No check can see a privilege that has been given and taken back. So a result that one could have changed is served
 * only for as long as definitions are trusted, until the server has given the same result again.
 */
export const PROBATION_MS: number = SHORTEST_TRUST_MS;

/** An entry's dependencies are unpacked only if its tables have been written since it was last asked for. */
function isCurrent({ source: { ledger }, effects }: Read, entry: Entry): boolean {
  const { origin, checked } = entry;
  if (origin.version !== effects.version) return false;
  if (ledger.lastKnownWrite(effects, undefined, checked) <= checked) return true;
  const now = presentStamp();
  if (ledger.lastKnownWrite(effects, entry.dependencies, checked) > checked) return false;
  entry.checked = now;
  return true;
}

function isWorthStoring(missesSinceHit: number): boolean {
  return missesSinceHit <= HITLESS_STORES || missesSinceHit % COLD_SAMPLE === 0;
}

/** A read that is running on a server, and whose answer is to be stored. */
export class Fill {
  /** Lowered to what a replica is known to have replayed, if one serves the read. */
  stamp: number = presentStamp();
  /** Gets the answer if it is stored. */
  onStored: ((reply: Buffer) => void) | undefined = undefined;
  /** False once its own client holds it up. Others must not wait for that client. */
  joinable = true;
  private waiters: (() => void)[] | undefined = undefined;

  constructor(
    private readonly cache: ResultCache,
    readonly read: Read,
    readonly searched: Searched | undefined,
    readonly expiresAt: number,
    readonly maxBytes: number,
    /** A result other than `unless` expires at `until`. */
    readonly probation?: { readonly until: number; readonly unless: Buffer | undefined },
  ) {}

  /** Resolves when the answer has been stored, or will not be. */
  ended(): Promise<void> {
    return new Promise((resolve): void => {
      this.waiters ??= [];
      this.waiters.push(resolve);
    });
  }

  /** The bytes must be a whole reply with no error or notice. */
  complete(buffer: Buffer, length: number): void {
    if (length <= this.maxBytes) this.cache.store(this, buffer, length);

    this.end();
  }

  end(): void {
    this.cache.forget(this);
    this.releaseWaiters();
  }

  releaseWaiters(): void {
    this.joinable = false;
    for (const resolve of this.waiters?.splice(0) ?? []) resolve();
  }
}

/**
 * Answers to SELECTs, for the whole process. Nothing is removed when a table changes: an entry is compared with the
 * ledger when it is asked for, so a write costs the same however many entries it outdates.
 */
export class ResultCache {
  /** Reads that an obstacle kept out, and what more room would have given. Both are only for advice. */
  readonly unstored: Ghosts<Ghost> = new Ghosts();
  shortfall: Shortfall | undefined = undefined;
  private readonly origins: Origins = new Origins();
  private readonly stored: EntryStore<Entry> = new EntryStore(0, this.origins, (entry, evicted): void => {
    this.origins.release(entry.origin);
    const { tally } = entry.origin;
    tally.entries--;
    tally.bytes -= entry.bytes;
    if (!evicted) return;
    tally.evictions++;
    this.shortfall ??= new Shortfall(this.budget, this.size);
    this.shortfall.noteEviction(entry);
  });
  private readonly fills: Map<string, Fill> = new Map();
  private readonly missesSinceHit: WeakMap<Shape, { count: number }> = new WeakMap();

  get size(): number {
    return this.stored.size;
  }

  get bytes(): number {
    return this.stored.bytes;
  }

  get budget(): number {
    return this.stored.budget;
  }

  resize(bytes: number): void {
    if (bytes === this.budget) return;
    this.stored.budget = bytes;
    this.stored.trim();
    this.shortfall = undefined;
  }

  /** The entry for `read`, if it is as good as asking the server. Nothing is counted. */
  peek(read: Read, now: number): Entry | undefined {
    const entry = this.stored.get(read.key);
    return entry !== undefined && now < entry.expiresAt && isCurrent(read, entry) ? entry : undefined;
  }

  countHit(read: Read, entry: Entry): void {
    entry.origin.tally.hits++;
    this.noteUse(read, entry);
  }

  /** Keeps an entry and its shape in the cache as a hit does. */
  noteUse(read: Read, entry: Entry): void {
    entry.used = true;
    this.missesOf(read.shape).count = 0;
  }

  /** Leaves alone an entry that has taken its place. */
  drop(entry: Entry): void {
    if (this.stored.get(entry.key) === entry) this.stored.delete(entry.key);
  }

  /** A running read whose answer will do for `read` too. */
  fillFor(read: Read): Fill | undefined {
    const fill = this.fills.size === 0 ? undefined : this.fills.get(read.key);
    if (!fill?.joinable || fill.read.effects.version !== read.effects.version) return undefined;
    return read.source.ledger.lastKnownWrite(read.effects, fill.searched, fill.stamp) <= fill.stamp ? fill : undefined;
  }

  /** Whether the answer to the next miss of `shape` is worth storing. */
  wouldStore(shape: Shape): boolean {
    return isWorthStoring(this.missesOf(shape).count + 1);
  }

  /** Counts a miss. Gives the fill to complete, unless the answer is not worth storing. */
  miss(read: Read, searched: Searched | undefined, now: number, ttlMs: number, maxBytes: number): Fill | undefined {
    const { cacheFigures } = read.source;
    const tally = cacheFigures.tallyOf(read.effects);
    const outdated = this.stored.get(read.key);
    tally.misses++;
    if (outdated === undefined) {
      read.source.ledger.noteCached(read.effects.reads);
      this.shortfall?.noteMiss(read.key, read.source.ledger, read.effects, now);
    }
    if (outdated !== undefined && now < outdated.expiresAt) tally.invalidations++;
    if (!isWorthStoring(++this.missesOf(read.shape).count)) return undefined;
    const expiresAt = ttlMs > 0 ? now + ttlMs : Number.POSITIVE_INFINITY;
    const fill = new Fill(
      this,
      read,
      searched,
      expiresAt,
      Math.min(maxBytes, this.budget),
      this.probationOf(read, now, outdated),
    );
    this.fills.set(read.key, fill);
    return fill;
  }

  /** A write that overtook the read, on the primary or on its way to a replica, keeps its answer out. */
  store(fill: Fill, buffer: Buffer, length: number): void {
    const { key, source, effects } = fill.read;
    const { stamp, probation } = fill;
    if (this.fills.get(key) !== fill) return;
    const answer = buffer.subarray(0, length);
    const rows = fill.searched && withResult(fill.searched, answer);
    if (source.ledger.lastWrite(effects, rows, stamp) > stamp) return;
    const proven = probation === undefined || probation.unless?.equals(answer);
    const entry = this.keep(
      fill.read,
      answer,
      rows,
      stamp,
      proven ? fill.expiresAt : Math.min(fill.expiresAt, probation.until),
    );
    fill.onStored?.(entry.reply);
  }

  /** Makes an entry of a copy of `answer`. */
  keep(read: Read, answer: Buffer, rows: Dependencies | undefined, stamp: number, expiresAt: number): Entry {
    const entry = new Entry(read.key, this.origins.hold(read.source, read.effects), stamp, expiresAt, answer, rows);
    const { tally } = entry.origin;
    tally.stores++;
    tally.entries++;
    tally.bytes += entry.bytes;
    this.stored.set(entry);
    return entry;
  }

  forget(fill: Fill): void {
    if (this.fills.get(fill.read.key) === fill) this.fills.delete(fill.read.key);
  }

  /** Removes the entries of `source`, or those of them whose key `picks`. Gives how many went. */
  flush(source: Source, picks: (key: string) => boolean = (): boolean => true): number {
    const before = this.size;
    source.shared?.flush();
    for (const [key, fill] of this.fills) if (fill.read.source === source && picks(key)) this.fills.delete(key);
    for (const entry of this.stored.entries())
      if (entry.origin.source === source && picks(entry.key)) this.stored.delete(entry.key);
    return before - this.size;
  }

  /** An entry that has served its time vouches for the next read alone, which may be refused. */
  private probationOf({ effects }: Read, now: number, last: Entry | undefined): Fill['probation'] {
    if (!effects.sensitive) return undefined;
    const vouches = last?.origin.version === effects.version && now >= last.expiresAt;
    if (vouches) this.stored.delete(last.key);
    return { until: now + PROBATION_MS, unless: vouches ? last.reply : undefined };
  }

  private missesOf(shape: Shape): { count: number } {
    let misses = this.missesSinceHit.get(shape);
    if (misses === undefined) {
      misses = { count: 0 };
      this.missesSinceHit.set(shape, misses);
    }
    return misses;
  }
}
