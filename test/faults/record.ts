export type Check =
  | 'lost'
  | 'doubled'
  | 'phantom'
  | 'misdelivered'
  | 'stale'
  | 'unguarded'
  | 'error'
  | 'hang'
  | 'pool'
  | 'recovery'
  | 'unexercised';

const SHOWN_PER_CHECK = 3;

/** What one run did, and what it found wrong. */
export class RunRecord {
  /** The first few of each check. */
  readonly violations: string[] = [];
  /** The faults, in the order that they began. */
  readonly timeline: string[] = [];
  private readonly counts = new Map<string, number>();

  count(event: string, times = 1) {
    this.counts.set(event, this.countOf(event) + times);
  }

  countOf(event: string) {
    return this.counts.get(event) ?? 0;
  }

  note(event: string) {
    this.timeline.push(`${this.time} ${event}`);
  }

  violate(check: Check, detail: string) {
    this.count(`failed: ${check}`);
    if (this.countOf(`failed: ${check}`) <= SHOWN_PER_CHECK) this.violations.push(`${check}: ${detail} (${this.time})`);
  }

  get totals() {
    return [...this.counts]
      .map(([event, count]) => `${event} ${count}`)
      .sort()
      .join(', ');
  }

  /** The clock of pgweir's log. */
  private get time() {
    return new Date().toISOString().slice(11, 23);
  }
}
