import type { Settings } from '../config/settings.ts';
import { log } from '../telemetry/log.ts';
import { Counters } from '../telemetry/stats.ts';

interface Period {
  readonly start: Counters;
  readonly averages: Counters;
}

const COUNTERS: readonly (keyof Counters)[] = Object.keys(new Counters()) as (keyof Counters)[];

/** Turns running totals into averages over the last whole `stats_period`. */
export class Traffic {
  /** The console's own logins and commands. */
  readonly console: Counters = new Counters();
  /** Over all databases. */
  averages: Counters = new Counters();
  private readonly periods: WeakMap<Counters, Period> = new WeakMap();
  private periodStart: number = performance.now();

  /** Counts are per second. Times are for one transaction, query or assignment. */
  averagesOf(stats: Counters): Counters {
    return this.periods.get(stats)?.averages ?? new Counters();
  }

  tick(now: number, databases: Iterable<{ readonly stats: Counters }>, settings: Settings): void {
    if (settings.stats_period === 0 || now - this.periodStart < settings.stats_period) return;
    const seconds = (now - this.periodStart) / 1000;
    this.periodStart = now;
    const changes = [this.console, ...[...databases].map(({ stats }): Counters => stats)].map((stats): Counters => {
      const start = this.periods.get(stats)?.start ?? new Counters();
      const change = statsFrom((counter): number => stats[counter] - start[counter]);
      this.periods.set(stats, { start: sumOf([stats]), averages: average(change, seconds) });
      return change;
    });
    this.averages = average(sumOf(changes), seconds);
    if (settings.log_stats) log.info(describe(this.averages));
  }
}

export function sumOf(all: readonly Counters[]): Counters {
  return statsFrom((counter): number => all.reduce((sum, stats): number => sum + stats[counter], 0));
}

function statsFrom(valueFor: (counter: keyof Counters) => number): Counters {
  const stats = new Counters();
  for (const counter of COUNTERS) stats[counter] = valueFor(counter);
  return stats;
}

function average(change: Counters, seconds: number): Counters {
  const averages = statsFrom((counter): number => change[counter] / seconds);
  averages.transactionMs = change.transactionMs / (change.transactions || 1);
  averages.queryMs = change.queryMs / (change.queries || 1);
  averages.waitMs = change.waitMs / (change.assignments || 1);
  return averages;
}

/** Log analysers parse this line, so it has PgBouncer's layout. */
function describe(averages: Counters): string {
  const rate = (counter: keyof Counters): number => Math.round(averages[counter]);
  const time = (counter: keyof Counters): number => Math.round(averages[counter] * 1000);
  return (
    `stats: ${rate('transactions')} xacts/s, ${rate('queries')} queries/s, ${rate('clientParses')} client parses/s, ` +
    `${rate('serverParses')} server parses/s, ${rate('binds')} binds/s, in ${rate('bytesReceived')} B/s, ` +
    `out ${rate('bytesSent')} B/s, xact ${time('transactionMs')} us, query ${time('queryMs')} us, ` +
    `wait ${time('waitMs')} us`
  );
}
