import type { PoolSettings } from '../config/pool-settings.ts';
import type { ClientError } from '../protocol/errors.ts';
import { ask } from './ask.ts';
import { type Backend, NO_BORROWER } from './backend.ts';
import { BackendOpener } from './backend-opener.ts';
import type { Quota, QuotaMember } from './quota.ts';
import { ShapeLines } from './shape-line.ts';
import { type Ticket, type Waiter, WaitQueue } from './wait-queue.ts';

/** For this long its login stands for a backend's first check, as it does in PgBouncer. */
const JUST_OPENED_MS = 333;
/** How many idle backends a waiter gets to choose from. */
const CHOICES = 16;

/** The backends of one user on one node of one database, and the line for them. */
export class Pool implements QuotaMember {
  /** Every open backend: idle, lent, being checked, or closing. */
  readonly backends: Set<Backend> = new Set();
  /** The most recently used is last. */
  readonly idle: Backend[] = [];
  readonly checking: Set<Backend> = new Set();
  readonly waiters: WaitQueue = new WaitQueue();
  /** Requests that a limit on their shape holds back wait in these, before they may join `waiters`. */
  readonly shapes: ShapeLines;
  readonly opener: BackendOpener;
  /** Lends nothing, and closes what comes back. */
  paused = false;
  /** Whether to hold `min_pool_size` backends open. */
  keepsMinimum = false;
  /** No other can be opened for the clients that it has, so age and idleness close none. */
  irreplaceable = false;
  private serving = false;
  private ended = false;

  constructor(
    public settings: PoolSettings,
    dial: () => Promise<Backend>,
    quotas: readonly Quota[],
    /** Holds its own size over all workers, where there are several. */
    own?: Quota,
    /** The same in every worker. */
    readonly name: string = '',
  ) {
    this.shapes = new ShapeLines(this, name);
    this.opener = new BackendOpener(this, dial, quotas, own);
    for (const quota of this.opener.quotas) quota.members.add(this);
  }

  get size(): number {
    return this.backends.size + this.opener.opening;
  }

  /** Whether a new waiter would be served without anybody giving a backend back. */
  get hasSpare(): boolean {
    if (this.paused || this.waiters.length > 0) return false;
    return this.idle.length > 0 || (!this.opener.failing && this.opener.hasPlace);
  }

  get starvedSince(): number | undefined {
    return this.opener.wanted ? this.waiters.first?.since : undefined;
  }

  get idleSince(): number | undefined {
    return this.idle[0]?.usedAt;
  }

  /** An idle backend, if there is one and nobody is ahead. */
  take(waiter: Waiter, now: number): Backend | undefined {
    return this.waiters.length > 0 ? undefined : this.pick(waiter, now);
  }

  /** Takes that very backend, if it is idle. */
  takeIdle(backend: Backend): boolean {
    const idle = this.idle.includes(backend);
    this.removeIdle(backend);
    return idle;
  }

  /** The waiter hears later, never during this call. */
  wait(waiter: Waiter, urgent: boolean = false): Ticket {
    const ticket = urgent ? this.waiters.addFirst(waiter) : this.waiters.add(waiter);
    if (this.backends.size === 0) this.opener.hurry(waiter.impatient);
    this.grow();
    return ticket;
  }

  /** `backend` must be idle, or closing. */
  release(backend: Backend, now: number): void {
    backend.lendTo(NO_BORROWER);
    if (backend.closing || backend.link.socket.destroyed) return;
    backend.link.resume();
    if (backend.cancelling !== undefined) {
      void backend.cancelling.then((): void => this.release(backend, performance.now()));
      return;
    }
    const reason = this.reasonToClose(backend, now);
    if (reason !== undefined) {
      this.close(backend, reason);
      return;
    }
    backend.usedAt = now;
    this.addIdle(backend, now);
  }

  close(backend: Backend, reason: string): void {
    if (backend.closing) return;
    this.removeIdle(backend);
    backend.close(reason);
    this.opener.noteLeaving(backend);
  }

  /** Counts a backend that has logged in, until it has gone. */
  enrol(backend: Backend): void {
    this.backends.add(backend);
    backend.lendTo(NO_BORROWER);
    void backend.gone.then((): void => {
      this.backends.delete(backend);
      this.removeIdle(backend);
    });
  }

  /** Offers an idle backend to the line. */
  addIdle(backend: Backend, now: number): void {
    this.idle.push(backend);
    // A waiter may give its backend straight back; the loop takes it, and the stack stays flat.
    if (this.serving) return;
    this.serving = true;
    for (let ticket = this.waiters.first; ticket !== undefined; ticket = this.waiters.first) {
      const next = this.pick(ticket.waiter, now);
      if (next === undefined) break;
      this.waiters.remove(ticket);
      ticket.waiter.onBackend(next);
    }
    this.serving = false;
  }

  /** Replaces every backend, those still logging in too. */
  retire(reason: string): void {
    this.opener.restart();
    this.retireOpen(reason);
  }

  /** Closes the idle backends now, and the others when they come back. */
  retireOpen(reason: string): void {
    for (const backend of this.backends) backend.retiredBecause ??= reason;
    for (const backend of [...this.idle]) this.close(backend, reason);
  }

  setPaused(paused: boolean): void {
    this.paused = paused || this.ended;
  }

  /** Refuses everybody who is waiting, in whichever line. */
  refuse(error: ClientError): void {
    this.shapes.refuse(error);
    this.waiters.refuse(error);
  }

  /** Ends the pool: its line is refused and its backends are closed. */
  shut(error: ClientError): void {
    this.paused = this.ended = true;
    this.refuse(error);
    this.retire(error.message);
    for (const quota of this.opener.quotas) quota.members.delete(this);
  }

  evictIdle(): void {
    if (this.idle[0] !== undefined) this.close(this.idle[0], 'evicted');
  }

  /** Applies the time limits; called a few times a second. */
  tick(now: number): void {
    const { server_idle_timeout: idleTimeout, min_pool_size: minimum } = this.settings;
    for (const backend of [...this.idle]) {
      const unused = idleTimeout > 0 && now - backend.usedAt > idleTimeout;
      const unneeded = unused && !this.irreplaceable && this.countOpen() > minimum;
      const reason = unneeded ? 'server idle timeout' : this.reasonToClose(backend, now);
      if (reason !== undefined) this.close(backend, reason);
    }
    this.shapes.sweep(this.paused || (this.backends.size === 0 && this.opener.failing));
    this.grow();
  }

  grow(): void {
    this.opener.grow();
  }

  private pick(waiter: Waiter, now: number): Backend | undefined {
    const { idle, settings } = this;
    while (idle.length > 0 && !this.paused) {
      const last = idle.length - 1;
      let chosen = settings.server_round_robin ? 0 : last;
      for (let index = last; last > 0 && index >= 0 && index > last - CHOICES; index--) {
        if (settings.server_round_robin || !waiter.prefers(idle[index] as Backend)) continue;
        chosen = index;
        break;
      }
      const backend = (chosen === last ? idle.pop() : idle.splice(chosen, 1)[0]) as Backend;
      if (backend.link.socket.destroyed) continue;
      if (settings.server_check_query === '' || now - backend.usedAt <= settings.server_check_delay) return backend;
      if (backend.state.lastClient === 0 && now - backend.openedAt < JUST_OPENED_MS) return backend;
      void this.check(backend);
    }
    return undefined;
  }

  private removeIdle(backend: Backend): void {
    const index = this.idle.indexOf(backend);
    if (index >= 0) this.idle.splice(index, 1);
  }

  private reasonToClose(backend: Backend, now: number): string | undefined {
    const { pool_size: size, reserve_pool_size: reserve, server_lifetime: lifetime } = this.settings;
    if (backend.retiredBecause !== undefined) return backend.retiredBecause;
    if (!backend.conversation.idle || backend.conversation.inDoubt) return 'its state is in doubt';
    if (this.paused) return 'pause mode';
    if (now - backend.openedAt >= lifetime && backend.state.lastClient !== 0 && !this.irreplaceable)
      return 'server lifetime over';
    if (size > 0 && this.backends.size > size + reserve && this.countOpen() > size + reserve) {
      return 'too many servers in the pool';
    }
    for (const quota of this.opener.quotas) {
      if (quota.limit === 0) continue;
      const since = this.waiters.first?.since ?? Number.POSITIVE_INFINITY;
      if (quota.exceeded || quota.owesRoom(this, since)) return 'evicted';
    }
    return undefined;
  }

  private countOpen(): number {
    let open = 0;
    for (const backend of this.backends) if (!backend.closing) open++;
    return open;
  }

  private async check(backend: Backend): Promise<void> {
    const { server_check_query: text, server_connect_timeout: timeout } = this.settings;
    const deadline = timeout > 0 ? setTimeout((): void => backend.drop('test query timed out'), timeout) : undefined;
    this.checking.add(backend);
    const alive = await ask(backend, text === '<empty>' ? '' : text).then(
      (): boolean => backend.conversation.idle,
      (): boolean => false,
    );
    clearTimeout(deadline);
    this.checking.delete(backend);
    backend.usedAt = performance.now();
    if (alive && backend.retiredBecause === undefined) this.addIdle(backend, backend.usedAt);
    else this.close(backend, backend.retiredBecause ?? 'test query failed');
  }
}
