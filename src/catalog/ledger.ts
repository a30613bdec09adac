import { Effect, type Effects } from './effects.ts';

/** One clock orders every commit and probe in the process. Its readings are called stamps. */
let clock = 0;

/** A stamp that no settled write exceeds, and that every later one does. */
export function presentStamp(): number {
  return clock;
}

/** A stamp that only what happens from now on can reach. */
export function nextStamp(): number {
  return ++clock;
}

/** What the ledger needs to know of a statement. */
export type Write = Pick<Effects, 'flags' | 'writes'>;

export const ANY_WRITE: Write = { flags: Effect.Writes | Effect.WritesAnything, writes: [] };

interface Account {
  stamp: number;
  inFlight: number;
}

const MAX_TABLES = 100_000;

/**
 * When each table of one database last changed. A write is marked before its commit is sent, and settled once its
 * outcome is known or can no longer be learned.
 */
export class Ledger {
  /** When definitions may last have changed. */
  definedAt = 0;
  /** Hears of each write made through this instance. */
  onWrite: ((write: Write) => void) | undefined = undefined;
  private readonly tables: Map<number, Account> = new Map();
  /** Writes that may have touched any table. */
  private readonly unnamed: Account = { stamp: 0, inFlight: 0 };
  private readonly total: Account = { stamp: 0, inFlight: 0 };

  mark(write: Write): void {
    this.post(write, 1, 0);
  }

  /** Ends a mark, and gives the write's stamp. */
  settle(write: Write): number {
    this.post(write, -1, ++clock);
    this.onWrite?.(write);
    return clock;
  }

  /** Notes a write that was committed elsewhere. */
  record(write: Write): void {
    this.post(write, 0, ++clock);
  }

  /** The stamp of the last write that a statement could see, or Infinity while such a write is committing. */
  lastWrite(read: Pick<Effects, 'flags' | 'reads'>): number {
    if (read.flags & Effect.ReadsAnything) return stampOf(this.total);
    let last = stampOf(this.unnamed);
    for (const oid of read.reads) {
      const account = this.tables.get(oid);
      if (account !== undefined) last = Math.max(last, stampOf(account));
    }
    return last;
  }

  private post(write: Write, inFlight: number, stamp: number): void {
    post(this.total, inFlight, stamp);
    if (write.flags & Effect.Defines && stamp > 0) this.definedAt = stamp;
    if (write.flags & Effect.WritesAnything) post(this.unnamed, inFlight, stamp);
    else for (const oid of write.writes) post(this.accountOf(oid), inFlight, stamp);
  }

  private accountOf(oid: number): Account {
    let account = this.tables.get(oid);
    if (account === undefined) {
      if (this.tables.size % MAX_TABLES === MAX_TABLES - 1) this.forgetQuietTables();
      account = { stamp: 0, inFlight: 0 };
      this.tables.set(oid, account);
    }
    return account;
  }

  private forgetQuietTables(): void {
    this.unnamed.stamp = clock;
    for (const [oid, account] of this.tables) if (account.inFlight === 0) this.tables.delete(oid);
  }
}

function post(account: Account, inFlight: number, stamp: number): void {
  account.inFlight += inFlight;
  if (stamp > 0) account.stamp = stamp;
}

function stampOf(account: Account): number {
  return account.inFlight > 0 ? Number.POSITIVE_INFINITY : account.stamp;
}
