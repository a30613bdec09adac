import { Counter, commons } from '../threads/commons.ts';
import { type Accounts, OwnAccounts, SharedAccounts, Special } from './accounts.ts';
import { Effect, type Effects } from './effects.ts';

/** One clock orders every commit and probe in the process. Its readings are called stamps. */
let clock = 0;

/** A stamp that no settled write exceeds, and that every later one does. */
export function presentStamp(): number {
  return commons === undefined ? clock : commons.read(Counter.Clock);
}

/** A stamp that only what happens from now on can reach. */
export function nextStamp(): number {
  return commons === undefined ? ++clock : commons.advance(Counter.Clock);
}

/** What the ledger needs to know of a statement. */
export type Write = Pick<Effects, 'flags' | 'writes'>;

export const ANY_WRITE: Write = { flags: Effect.Writes | Effect.WritesAnything, writes: [] };

/**
 * When each table of one database last changed. A write is marked before its commit is sent, and settled once its
 * outcome is known or can no longer be learned.
 */
export class Ledger {
  /** Hears of each write made through this worker. */
  onWrite: ((write: Write) => void) | undefined = undefined;
  private readonly accounts: Accounts;

  /** Ledgers of the same `name` in different workers are one. */
  constructor(name: string = '') {
    this.accounts = commons === undefined ? new OwnAccounts() : new SharedAccounts(commons, name);
  }

  /** When definitions may last have changed. */
  get definedAt(): number {
    return this.accounts.stampOf(Special.Definitions);
  }

  mark(write: Write): void {
    this.post(write, 1, 0);
  }

  /** Ends a mark, and gives the write's stamp. */
  settle(write: Write): number {
    const stamp = nextStamp();
    this.post(write, -1, stamp);
    this.onWrite?.(write);
    return stamp;
  }

  /** Notes a write that was committed elsewhere. */
  record(write: Write): void {
    this.post(write, 0, nextStamp());
  }

  /** The stamp of the last write that a statement could see, or Infinity while such a write is committing. */
  lastWrite(read: Pick<Effects, 'flags' | 'reads'>): number {
    const { accounts } = this;
    if (read.flags & Effect.ReadsAnything) return accounts.stampOf(Special.Total);
    let last = accounts.stampOf(Special.Unnamed);
    for (const oid of read.reads) last = Math.max(last, accounts.stampOf(oid));
    return last;
  }

  private post(write: Write, inFlight: number, stamp: number): void {
    const { accounts } = this;
    if (write.flags & Effect.Defines && stamp > 0) accounts.post(Special.Definitions, 0, stamp);
    accounts.post(Special.Total, inFlight, stamp);
    if (write.flags & Effect.WritesAnything) accounts.post(Special.Unnamed, inFlight, stamp);
    else for (const oid of write.writes) accounts.post(oid, inFlight, stamp);
  }
}
