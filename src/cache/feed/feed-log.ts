import { log } from '../../telemetry/log.ts';

const MEANINGS = {
  wal: 'every write is heard, whoever makes it',
  notify: 'writes through any pgweir are heard; others show only after result_cache_ttl',
  off: 'only writes through this pgweir are heard; others show only after result_cache_ttl',
} as const;

/** An election takes less than this, and is not worth a warning. */
const PATIENCE_MS = 3000;

/** Logs what a feed is doing, once for each change. */
export class FeedLog {
  private announced: string | undefined = undefined;
  private warned = false;
  private waitingSince: number | undefined = undefined;

  constructor(private readonly name: string) {}

  live(mode: keyof typeof MEANINGS, obstacle?: string): void {
    const why = mode === 'notify' && obstacle !== undefined ? ` (not wal, because ${obstacle})` : '';
    if (mode !== this.announced) log.info(`result cache of ${this.name} follows ${mode}: ${MEANINGS[mode]}${why}`);
    else if (this.warned) log.info(`result cache of ${this.name} is back, and starts empty`);
    this.announced = mode;
    this.warned = false;
    this.waitingSince = undefined;
  }

  waiting(why: string): void {
    this.waitingSince ??= performance.now();
    if (performance.now() - this.waitingSince > PATIENCE_MS) this.broken(why);
  }

  broken(why: string): void {
    if (!this.warned) log.warn(`result cache of ${this.name} serves no hits: ${why}`);
    this.warned = true;
  }
}
