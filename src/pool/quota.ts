/** What a quota needs of a pool. */
export interface QuotaMember {
  /** When the first in line began to wait, if the pool would open a backend but for a quota. */
  readonly starvedSince: number | undefined;
  /** When its longest-idle backend was last used. */
  readonly idleSince: number | undefined;
  evictIdle(): void;
  grow(): void;
}

/** A limit on backends that several pools share: those of one database, or of one user. */
export class Quota {
  /** 0 is no limit. */
  limit = 0;
  /** Backends that are opening, open, or closing. */
  used = 0;
  /** Of those, the ones that are closing. */
  leaving = 0;
  readonly members: Set<QuotaMember> = new Set();

  get full(): boolean {
    return this.limit > 0 && this.used >= this.limit;
  }

  /** Closes the longest-idle backend of any member, unless one is on its way out already. */
  makeRoom(): void {
    if (this.used - this.leaving < this.limit) return;
    this.earliest((member): number | undefined => member.idleSince)?.evictIdle();
  }

  /** Whether another pool has been kept waiting since before `since`, and so should get the place of a backend. */
  owesRoom(from: QuotaMember, since: number): boolean {
    if (!this.full || this.used - this.leaving < this.limit) return false;
    const starved = this.earliest((member): number | undefined => member.starvedSince);
    return starved !== undefined && starved !== from && (starved.starvedSince as number) < since;
  }

  /** Offers a freed place to whoever has waited longest. */
  offerRoom(): void {
    if (this.limit > 0) this.earliest((member): number | undefined => member.starvedSince)?.grow();
  }

  private earliest(timeOf: (member: QuotaMember) => number | undefined): QuotaMember | undefined {
    let best: QuotaMember | undefined;
    let bestTime = Number.POSITIVE_INFINITY;
    for (const member of this.members) {
      const time = timeOf(member);
      if (time === undefined || time >= bestTime) continue;
      best = member;
      bestTime = time;
    }
    return best;
  }
}
