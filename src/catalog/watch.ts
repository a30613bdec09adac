import type { CatalogQuery } from './fact-reader.ts';
import { type Fingerprint, takeFingerprint } from './fingerprint.ts';

const SHORTEST_INTERVAL_MS = 1000;
const LONGEST_INTERVAL_MS = 30_000;
/** Checks take at most this part of one backend's time, until the longest interval is reached. */
const INTERVAL_PER_COST = 20;
/** How long knowledge is still trusted after a check falls due. */
const GRACE_MS = 4000;

interface Flight {
  readonly doubts: number;
  readonly done: Promise<void>;
}

/** Decides how long what was learned from the catalog may be trusted, and checks it by fingerprint. */
export class Watch {
  /** False when a check is wanted, so that the usual case costs `admit` one comparison. */
  private calm = false;
  private trusted = false;
  private now = 0;
  private checkedAt = 0;
  private intervalMs: number = SHORTEST_INTERVAL_MS;
  private last: Fingerprint | undefined;
  /** A check proves nothing about a doubt that was raised after it began. */
  private doubts = 0;
  private flight: Flight | undefined;
  private started = 0;
  private applied = 0;

  constructor(private readonly onChange: () => void) {}

  /** Whether a remembered answer may be given. When a check is due it says no once, so that one caller runs it. */
  admit(): boolean {
    if (this.calm) return true;
    this.calm = this.trusted;
    return false;
  }

  tick(now: number): void {
    this.now = now;
    const age = now - this.checkedAt;
    if (age >= this.intervalMs + GRACE_MS || age < 0) this.trusted = false;
    if (!this.trusted || (age >= this.intervalMs && this.flight === undefined)) this.calm = false;
  }

  suspect(): void {
    this.doubts++;
    this.trusted = false;
    this.calm = false;
  }

  /** Runs a check if one is due. Rejects if that fails and nothing may be trusted without it. */
  async refresh(query: CatalogQuery): Promise<void> {
    if (!this.trusted) await (this.flight?.doubts === this.doubts ? this.flight.done : this.check(query));
    else if (this.flight === undefined && this.now - this.checkedAt >= this.intervalMs) {
      await this.check(query).catch((error: unknown): void => {
        if (!this.trusted) throw error;
      });
    }
  }

  check(query: CatalogQuery): Promise<void> {
    const done = this.compare(query).finally((): void => {
      if (this.flight?.done === done) this.flight = undefined;
    });
    this.flight = { doubts: this.doubts, done };
    return done;
  }

  private async compare(query: CatalogQuery): Promise<void> {
    const { doubts, now } = this;
    const order = ++this.started;
    const taken = await takeFingerprint(query, this.last);
    if (order < this.applied) return;
    this.applied = order;
    const before = this.last;
    this.last = taken;
    if (taken !== before) {
      // The lesser of two, so that one slow moment does not stretch the bound.
      const cost = Math.min(taken.costMs, before?.costMs ?? 0);
      this.intervalMs = Math.min(Math.max(cost * INTERVAL_PER_COST, SHORTEST_INTERVAL_MS), LONGEST_INTERVAL_MS);
    }
    if (doubts === this.doubts) {
      this.checkedAt = now;
      this.trusted = true;
      this.calm = true;
      this.tick(this.now);
    }
    if (before !== undefined && before.value !== taken.value) this.onChange();
  }

  get fingerprint(): string | undefined {
    return this.last?.value;
  }

  /** Whether some fingerprint is older than anything that is read from now on. */
  get hasBaseline(): boolean {
    return this.last !== undefined;
  }
}
