import type { ShutdownMode } from '../admin/view.ts';
import type { Settings } from '../config/settings.ts';
import { refusals } from '../protocol/refusals.ts';
import { log } from '../telemetry/log.ts';
import type { Clients } from './clients.ts';

const URGENCY: readonly ShutdownMode[] = ['clients', 'drain', 'servers', 'now'];

/** A shutdown under way: when logins stop, and when each client has to go. */
export class Shutdown {
  private readonly since: number = performance.now();

  constructor(
    private mode: ShutdownMode,
    private readonly clients: Clients,
  ) {}

  /** A later request can only make it quicker. */
  hasten(mode: ShutdownMode): void {
    if (URGENCY.indexOf(mode) > URGENCY.indexOf(this.mode)) this.mode = mode;
  }

  /** Disconnects the clients whose time has come. False while new ones are still to be accepted. */
  advance(now: number, { shutdown_delay: delay, shutdown_timeout: timeout }: Settings): boolean {
    const elapsed = now - this.since;
    if (timeout > 0 && elapsed >= timeout && this.mode !== 'now') {
      log.warn(`shutdown_timeout has passed, with ${this.clients.size} still connected`);
      this.mode = 'now';
    }
    const { mode } = this;
    if (mode === 'drain' && elapsed < delay) return false;
    // With no deadline, a drain is PgBouncer's SIGTERM, whose rolling restarts count on no client being disturbed.
    if (mode === 'clients' || (mode === 'drain' && timeout === 0)) return true;

    const farewell = refusals.serverShuttingDown();
    for (const session of this.clients.all()) {
      const { phase } = session;
      const unserved = phase.kind === 'queued' && (mode === 'servers' || phase.pool.paused);
      if (mode === 'now' || unserved) session.close(farewell);
      else session.dismiss(farewell);
    }
    if (mode === 'now') for (const guest of this.clients.guests()) guest.close(farewell);
    return true;
  }
}
