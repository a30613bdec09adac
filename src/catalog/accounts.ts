/** Where a ledger keeps its figures: in a map for one worker, in shared memory for several. */
import { createHash } from 'node:crypto';
import { ACCOUNTS, type Commons } from '../threads/commons.ts';

/** Accounts that are no table's. Any other is an OID. */
export const Special = {
  /** Every write. */
  Total: -1,
  /** Writes that may have touched any table. */
  Unnamed: -2,
  /** Writes that may have changed definitions. */
  Definitions: -3,
} as const;

export interface Accounts {
  /** `stamp` is 0 for a mark. */
  post(account: number, inFlight: number, stamp: number): void;
  /** Infinity while a write is in flight. */
  stampOf(account: number): number;
}

interface Figures {
  stamp: number;
  inFlight: number;
}

const MAX_TABLES = 100_000;

export class OwnAccounts implements Accounts {
  private readonly special: readonly Figures[] = Object.values(Special).map((): Figures => ({ stamp: 0, inFlight: 0 }));
  private readonly tables: Map<number, Figures> = new Map();

  post(account: number, inFlight: number, stamp: number): void {
    const figures = this.find(account) ?? this.open(account);
    figures.inFlight += inFlight;
    if (stamp > figures.stamp) figures.stamp = stamp;
  }

  stampOf(account: number): number {
    const figures = this.find(account);
    if (figures === undefined) return 0;
    return figures.inFlight > 0 ? Number.POSITIVE_INFINITY : figures.stamp;
  }

  private find(account: number): Figures | undefined {
    return account < 0 ? this.special[~account] : this.tables.get(account);
  }

  private open(account: number): Figures {
    if (this.tables.size % MAX_TABLES === MAX_TABLES - 1) {
      // What is forgotten counts as a write to any table.
      for (const [oid, { stamp, inFlight }] of this.tables) {
        if (inFlight === 0 && this.tables.delete(oid)) this.post(Special.Unnamed, 0, stamp);
      }
    }
    const figures = { stamp: 0, inFlight: 0 };
    this.tables.set(account, figures);
    return figures;
  }
}

/** The special accounts are busy, so tables never share a place with them. */
const SPECIAL_PLACES = 8192;

/** Accounts are hashed into a fixed table. Two that collide outdate each other's entries, which is safe. */
export class SharedAccounts implements Accounts {
  private readonly seed: number;

  /** `name` is the same in every worker for the same database. */
  constructor(
    private readonly memory: Commons,
    name: string,
  ) {
    this.seed = createHash('sha256').update(name).digest().readUInt32LE(0);
  }

  /** The order leaves a worker that dies midway holding too much, never too little. */
  post(account: number, inFlight: number, stamp: number): void {
    const { memory } = this;
    const place = this.placeOf(account);
    const own = memory.worker * ACCOUNTS + place;
    if (stamp > 0) memory.raiseStamp(place, stamp);
    if (inFlight > 0) Atomics.add(memory.inFlight, place, inFlight);
    if (inFlight !== 0) Atomics.add(memory.marks, own, inFlight);
    if (inFlight < 0) Atomics.add(memory.inFlight, place, inFlight);
  }

  stampOf(account: number): number {
    const place = this.placeOf(account);
    if (Atomics.load(this.memory.inFlight, place) > 0) return Number.POSITIVE_INFINITY;
    return Number(Atomics.load(this.memory.stamps, place));
  }

  private placeOf(account: number): number {
    if (account < 0) return (this.seed % (SPECIAL_PLACES / 4)) * 4 + ~account;
    return SPECIAL_PLACES + ((this.seed + account) % (ACCOUNTS - SPECIAL_PLACES));
  }
}
