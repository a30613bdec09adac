import type { History } from './history.ts';
import type { Wal } from './reading.ts';

/** How many times a standby must stand exactly where the primary does to be taken as following it. */
const MEETINGS = 2;
const FIRST_REST_MS = 5;

/**
 * What one standby has shown, since it started, of following one history. Positions on different histories cannot be
 * compared, and a standby tells an ordinary role its timeline only as of its last restartpoint. So for some minutes
 * after a promotion the evidence is that it moves from one exact position of the primary to another.
 */
export class Follower {
  private wal: Wal | undefined = undefined;
  private heardAt = 0;
  private diverged = false;
  private meetings = 0;
  private metAt = -1n;
  private stalls = 0;
  private readonly unproven: string;

  constructor(readonly history: History) {
    this.unproven = `it is not known to follow timeline ${history.timeline}`;
  }

  /** Why its position says nothing about the primary's commits. */
  get doubt(): string | undefined {
    const { wal, history } = this;
    if (wal === undefined) return 'its position is not known';
    if (wal.server.system !== history.system) return 'it belongs to another cluster';
    if (this.diverged || wal.timeline > history.timeline) return "it has left the primary's history";
    if (wal.timeline === history.timeline || this.meetings >= MEETINGS) return undefined;
    return this.unproven;
  }

  /** It stands where the primary does, so the rest of the evidence cannot come until the primary moves. */
  get awaitsMove(): boolean {
    return this.metAt === this.history.head && this.doubt === this.unproven;
  }

  get caughtUpTo(): number {
    return this.wal && this.doubt === undefined ? this.history.stampAt(this.wal.position) : -1;
  }

  get behind(): boolean {
    return this.caughtUpTo < this.history.lastStamp;
  }

  /** How long it is not worth asking again: this doubles with each probe that finds it behind and no further. */
  get restMs(): number {
    return this.stalls < 2 ? 0 : FIRST_REST_MS * 2 ** Math.min(this.stalls - 2, 10);
  }

  lagMs(now: number): number {
    if (this.wal === undefined || this.doubt !== undefined) return Number.POSITIVE_INFINITY;
    return this.history.lagAt(this.wal.position, now);
  }

  hear(wal: Wal, now: number): void {
    const moved = wal.position !== this.wal?.position;
    this.wal = wal;
    this.heardAt = now;
    this.compare();
    this.stalls = this.doubt === undefined && (moved || !this.behind) ? 0 : this.stalls + 1;
  }

  /** To be called whenever the history has grown. */
  compare(): void {
    const { wal, history } = this;
    if (wal === undefined) return;
    if (wal.position > history.head && history.headAt > this.heardAt) this.diverged = true;
    if (wal.position !== history.head || wal.position === this.metAt) return;
    this.metAt = wal.position;
    this.meetings++;
  }
}
