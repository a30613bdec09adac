import { Counter, sharedMemory } from '../threads/shared-memory.ts';
import { type Accounts, OwnAccounts, SharedAccounts, Special } from './accounts.ts';
import { isDefinitionAccount } from './definition-accounts.ts';
import { Effect, type Effects } from './effects.ts';
import { type Claim, cachedAccount, PROVING, type RowWrite, recordAccount, tableAccount } from './rows/changes.ts';
import type { Dependencies } from './rows/dependencies.ts';
import { lastChange } from './rows/last-change.ts';
import { RowAccounts } from './rows/row-accounts.ts';

/** One clock orders every commit and probe in the process. Its readings are called stamps. */
let clock = 0;

/** A stamp that no settled write exceeds, and that every later one does. */
export function presentStamp(): number {
  return sharedMemory === undefined ? clock : sharedMemory.read(Counter.Clock);
}

/** A stamp that only what happens from now on can reach. */
export function nextStamp(): number {
  return sharedMemory === undefined ? ++clock : sharedMemory.advance(Counter.Clock);
}

/** What the ledger needs to know of a statement. */
export interface Write extends Pick<Effects, 'flags' | 'writes'> {
  /** For those of `writes` that are not written as a whole. */
  readonly rows?: readonly RowWrite[];
  readonly claim?: Claim;
}

export type Reading = Pick<Effects, 'flags' | 'reads'> & Partial<Pick<Effects, 'depends'>>;

export const ANY_WRITE: Write = { flags: Effect.Writes | Effect.WritesAnything, writes: [] };

/**
 * When each table, row and definition of one database last changed. A write is marked before its commit is sent, and settled once its
 * outcome is known or can no longer be learned.
 */
export class Ledger {
  /** Hears of each write made through this worker. */
  onWrite: ((write: Write) => void) | undefined = undefined;
  /** The WAL tells of each commit made here. */
  hearsEchoes = false;
  readonly rows: RowAccounts;
  private readonly accounts: Accounts;

  /** Ledgers of the same `name` in different workers are one. */
  constructor(readonly name: string = '') {
    this.accounts = sharedMemory === undefined ? new OwnAccounts() : new SharedAccounts(sharedMemory, name);
    this.rows = new RowAccounts(name);
  }

  /** When definitions may last have changed. */
  get definedAt(): number {
    return this.accounts.stampOf(Special.Definitions);
  }

  /** While this stays the same, so do `doubtedAt` and every answer of `lastDefined`. */
  get revision(): number {
    return this.accounts.settledAt(Special.Revision);
  }

  get doubtedAt(): number {
    return this.accounts.settledAt(Special.Doubt);
  }

  /** Any definition may have changed before `stamp`. */
  doubt(stamp: number): void {
    this.accounts.post(Special.Doubt, 0, stamp);
    this.accounts.post(Special.Revision, 0, nextStamp());
  }

  /** The stamp of the last settled change to any of these accounts of names. */
  lastDefined(depends: readonly number[]): number {
    let last = 0;
    for (const account of depends) last = Math.max(last, this.accounts.settledAt(account));
    return last;
  }

  /** Whether a result from the table may be in any worker's cache. If not, nothing there gains by knowing its rows. */
  isCached(oid: number): boolean {
    return this.rows.stampOf(cachedAccount(oid), 0) > 0;
  }

  noteCached(oids: readonly number[]): void {
    for (const oid of oids) if (!this.isCached(oid)) this.rows.post(cachedAccount(oid), 0, nextStamp());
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
    // Another worker takes an entry that passes for good up to the present stamp, so none may be taken unmarked.
    const marks = sharedMemory === undefined ? 0 : 1;
    if (marks > 0) this.post(write, marks, 0);
    this.post(write, -marks, nextStamp());
  }

  /**
   * Call once these rows are sure to be committed. A proof that began before may not pass their records, so it would
   * vouch for another's record that had taken the turn of one.
   */
  expectEchoes({ rows, since }: Claim): void {
    if (this.rows.stampOf(PROVING, 0) === Number.POSITIVE_INFINITY) return;
    for (const row of rows) this.rows.echoes.expect(row, since);
  }

  /** Call with 1 before a proof that the feed is up to date, and with -1 after it. */
  noteProof(inFlight: 1 | -1): void {
    this.rows.post(PROVING, inFlight, 0);
  }

  /** Notes records of the WAL, in its order. Gives the tables of those that were taken for echoes. */
  recordDecoded(records: readonly RowWrite[]): number[] {
    const { accounts, rows } = this;
    const echoed: number[] = [];
    for (const record of records) {
      const { tables, row } = record;
      const [oid = 0] = tables;
      // An echo is no longer to be expected if it may have come already, by itself or as a write to its table.
      const heard = Math.max(
        accounts.settledAt(Special.Unnamed),
        accounts.settledAt(oid),
        rows.stampOf(recordAccount(oid, undefined), 0),
        rows.stampOf(recordAccount(oid, row), 0),
      );
      if (row !== undefined && rows.echoes.take(row, heard)) echoed.push(oid);
      else
        this.record({
          flags: Effect.Writes,
          writes: [],
          rows: [{ ...record, accounts: [...record.accounts, recordAccount(oid, row)] }],
        });
    }
    return echoed;
  }

  /**
   * The stamp that a server must have reached to answer a statement, or Infinity while a write is committing. DDL that
   * named nothing counts too: a fact that is first read after it shows no change.
   * @param rows what it depends on in those tables that do not count as a whole
   * @param floor an answer that is no later than this need not be exact
   */
  lastWrite(read: Reading, rows?: Dependencies, floor: number = 0): number {
    const last = this.lastKnownWrite(read, rows, floor);
    return read.flags & Effect.ReadsAnything ? last : Math.max(last, this.doubtedAt);
  }

  /** The same for a result that is kept under the version of its facts, which tells of DDL that named nothing. */
  lastKnownWrite(read: Reading, rows?: Dependencies, floor: number = 0): number {
    const { accounts } = this;
    if (read.flags & Effect.ReadsAnything) return accounts.stampOf(Special.Total);
    let last = accounts.stampOf(Special.Unnamed);
    let changed = false;
    for (const oid of read.reads) {
      const touched = this.rows.stampOf(tableAccount(oid), floor);
      // The layout is read first: whoever changes it has marked the table by then.
      if (touched > floor && rows?.plan.layouts.get(oid) === this.rows.layoutOf(oid)) changed = true;
      else last = Math.max(last, touched);
      last = Math.max(last, accounts.stampOf(oid));
    }
    if (changed && rows !== undefined) last = Math.max(last, lastChange(this.rows, rows, Math.max(floor, last)));
    if (read.depends === undefined || accounts.stampOf(Special.Revision) <= last) return last;
    for (const account of read.depends) last = Math.max(last, accounts.stampOf(account));
    return last;
  }

  private post(write: Write, inFlight: number, stamp: number): void {
    const { accounts } = this;
    if (write.flags & Effect.Defines && stamp > 0) accounts.post(Special.Definitions, 0, stamp);
    accounts.post(Special.Total, inFlight, stamp);
    const anything = (write.flags & Effect.WritesAnything) !== 0;
    if (anything) accounts.post(Special.Unnamed, inFlight, stamp);
    let named = false;
    const { rows } = write;
    if (rows !== undefined) for (const each of rows) this.postRows(each, inFlight, stamp);
    for (const account of write.writes) {
      if (rows?.some(({ tables }): boolean => tables.includes(account))) continue;
      const isName = isDefinitionAccount(account);
      if (isName || !anything) accounts.post(account, inFlight, stamp);
      named ||= isName;
    }
    // A stamp of its own, since another worker may have posted a later one than `stamp` while the names were not yet in.
    if (named) accounts.post(Special.Revision, inFlight, stamp > 0 ? nextStamp() : 0);
  }

  private postRows({ tables, layout, accounts }: RowWrite, inFlight: number, stamp: number): void {
    for (const account of accounts) this.rows.post(account, inFlight, stamp);
    for (const oid of tables) {
      if (this.rows.layoutOf(oid) !== layout) this.changeLayout(oid, layout);
      this.rows.post(tableAccount(oid), inFlight, stamp);
    }
  }

  /** Those who read by this layout cannot see what was written by another, as happens around DDL. */
  private changeLayout(oid: number, layout: number): void {
    this.accounts.post(oid, 1, 0);
    this.accounts.post(oid, -1, this.rows.setLayout(oid, layout) === 0 ? 0 : nextStamp());
  }
}
