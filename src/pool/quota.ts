import { comesFirst, Share } from '../threads/share.ts';

/** What a quota needs of a pool. */
export interface QuotaMember {
  /** When the first in line began to wait, if the pool would open a backend but for a quota. */
  readonly starvedSince: number | undefined;
  /** When its longest-idle backend was last used. */
  readonly idleSince: number | undefined;
  evictIdle(): void;
  grow(): void;
}

/** How long a backend may sit idle before its place goes to a worker that is waiting. */
const IDLE_GRACE_MS = 10;
/** A new backend is used this long before it is given up for fairness, or workers would do nothing but log in. */
const TURN_MS = 50;
/** Another worker's wait is known only roughly. In a near tie both try, or each might leave the place to the other. */
const TIE_MS = 5;

/** The quotas of this worker that others have a part in, while they are in use. */
const shared: Set<Quota> = new Set();

/** Call every few milliseconds, where there are several workers. */
export function balanceQuotas(now: number): void {
  for (const quota of shared) quota.balance(now);
}

/** A limit on backends that several pools, or several workers, share. */
export class Quota {
  /** 0 is no limit. */
  limit = 0;
  /** How far past `limit` the workers may be together, because another may be drawing on a reserve. */
  slack = 0;
  /** This worker's backends that are opening, open, or closing. */
  used = 0;
  /** Of those, the ones that are closing. */
  leaving = 0;
  /** When the last of them finished logging in; Infinity until it has. */
  grownAt = 0;
  readonly members: Set<QuotaMember> = new Set();
  private readonly share: Share | undefined;
  /** Another worker is to get the place of the next backend that comes back. */
  private yielding = false;

  /** Quotas of the same `name` in different workers are one. */
  constructor(...name: readonly string[]) {
    this.share = Share.of('quota', ...name);
  }

  /** Over all workers. */
  get total(): number {
    return this.used + (this.share?.others ?? 0);
  }

  get full(): boolean {
    return this.limit > 0 && (this.total >= this.limit || this.outranked());
  }

  /** More backends are staying than the limit allows, as after a reload has lowered it. */
  get exceeded(): boolean {
    return this.used - this.leaving > this.limit || this.total - this.leaving > this.limit + this.slack;
  }

  /** Counts one more backend. False if another worker took the last place at the same moment: then give it back. */
  take(): boolean {
    this.used++;
    this.grownAt = Number.POSITIVE_INFINITY;
    this.share?.hold(this.used);
    if (this.share !== undefined) shared.add(this);
    return this.limit === 0 || this.total <= this.limit;
  }

  giveBack(): void {
    this.grownAt = Math.min(this.grownAt, performance.now());
    this.used--;
    this.share?.hold(this.used);
  }

  /** A member is kept waiting. Closes the longest-idle backend of any member, unless one is on its way out already. */
  makeRoom(): void {
    if (this.share !== undefined) shared.add(this);
    if (this.total - this.leaving < this.limit) return;
    this.earliest((member): number | undefined => member.idleSince)?.evictIdle();
  }

  /** Whether the place of a backend that `from` has back is due to another, who has been waiting since before `since`. */
  owesRoom(from: QuotaMember, since: number): boolean {
    if (this.yielding) {
      this.yielding = false;
      return true;
    }
    if (this.members.size < 2 || this.total - this.leaving < this.limit) return false;
    const starved = this.starved();
    return starved !== undefined && starved !== from && (starved.starvedSince as number) < since;
  }

  /** Offers a freed place to whoever has waited longest. */
  offerRoom(): void {
    if (this.limit > 0) this.starved()?.grow();
  }

  /** Takes a place that another worker has freed, asks for one, or gives one up. */
  balance(now: number): void {
    const { share } = this;
    this.offerRoom();
    const since = this.limit > 0 ? this.starved()?.starvedSince : undefined;
    share?.want(since !== undefined && this.full ? now - since : undefined);
    if (since === undefined && this.used === 0) shared.delete(this);

    const rival = this.limit > 0 && this.leaving === 0 && this.total >= this.limit ? share?.neediest() : undefined;
    const unfair =
      rival !== undefined && (rival.held + 1 < this.used || (rival.held === 0 && now - this.grownAt > TURN_MS));
    const idlest = rival && this.earliest((member): number | undefined => member.idleSince);
    this.yielding = unfair && idlest === undefined;
    if (idlest !== undefined && (unfair || now - (idlest.idleSince as number) >= IDLE_GRACE_MS)) idlest.evictIdle();
  }

  /** Another worker has the better claim to the next place. */
  private outranked(): boolean {
    const rival = this.share?.neediest();
    if (rival === undefined) return false;
    const now = performance.now();
    return comesFirst(rival, { held: this.used, waitedMs: now - (this.starved()?.starvedSince ?? now) + TIE_MS });
  }

  private starved(): QuotaMember | undefined {
    return this.earliest((member): number | undefined => member.starvedSince);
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
