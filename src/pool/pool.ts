import type { PoolSettings } from '../config/pool-settings.ts';
import type { ClientError } from '../protocol/errors.ts';
import { log } from '../telemetry/log.ts';
import { ask } from './ask.ts';
import { type Backend, NO_BORROWER } from './backend.ts';
import { Backoff } from './backoff.ts';
import type { Quota, QuotaMember } from './quota.ts';
import { type Ticket, type Waiter, WaitQueue } from './wait-queue.ts';

const MAX_PARALLEL_LOGINS = 4;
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
  readonly quotas: readonly Quota[];
  opening = 0;
  /** Lends nothing, and closes what comes back. */
  paused = false;
  /** Whether to hold `min_pool_size` backends open. */
  keepsMinimum = false;
  private backoff: Backoff | undefined = undefined;
  private serving = false;
  /** A login has worked. Until one does, they go one at a time, so a wrong password is tried only once. */
  private proven = false;
  /** Grows when backends are retired, so that one still logging in is retired too. */
  private generation = 0;

  constructor(
    public settings: PoolSettings,
    private readonly dial: () => Promise<Backend>,
    quotas: readonly Quota[],
    /** Holds its own size over all workers, where there are several. */
    private readonly own?: Quota,
  ) {
    this.quotas = own === undefined ? quotas : [own, ...quotas];
    for (const quota of this.quotas) quota.members.add(this);
  }

  get size(): number {
    return this.backends.size + this.opening;
  }

  /** Whether a new waiter would be served without anybody giving a backend back. */
  get hasSpare(): boolean {
    if (this.paused || this.waiters.length > 0) return false;
    return this.idle.length > 0 || (this.backoff === undefined && this.hasPlace);
  }

  /** Whether the limits allow one more backend. */
  get hasPlace(): boolean {
    return !this.paused && this.hasRoom() && !this.quotas.some(isFull);
  }

  get starvedSince(): number | undefined {
    return this.wantsBackend() ? this.waiters.first?.since : undefined;
  }

  get idleSince(): number | undefined {
    return this.idle[0]?.usedAt;
  }

  /** An idle backend, if there is one and nobody is ahead. */
  take(waiter: Waiter, now: number): Backend | undefined {
    return this.waiters.length > 0 ? undefined : this.pick(waiter, now);
  }

  /** The waiter hears later, never during this call. */
  wait(waiter: Waiter, urgent: boolean = false): Ticket {
    const ticket = urgent ? this.waiters.addFirst(waiter) : this.waiters.add(waiter);
    if (this.backoff !== undefined && this.backends.size === 0) {
      if (this.backoff.refused || waiter.impatient) this.backoff.retryAt = 0;
    }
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
    this.shelve(backend, now);
  }

  close(backend: Backend, reason: string): void {
    if (backend.closing) return;
    this.unshelve(backend);
    backend.close(reason);
    for (const quota of this.quotas) quota.leaving++;
    void backend.gone.then((): void => {
      for (const quota of this.quotas) quota.leaving--;
    });
  }

  /** Opens a backend that counts against the limits but is not for lending: the caller has it until it closes. */
  async openApart(dial: () => Promise<Backend>): Promise<Backend> {
    this.opening++;
    for (const quota of this.quotas) quota.take();
    try {
      return this.enrol(await dial());
    } catch (error) {
      queueMicrotask((): void => this.freePlace());
      throw error;
    } finally {
      this.opening--;
    }
  }

  /** Replaces every backend, those still logging in too. */
  retire(reason: string): void {
    this.generation++;
    this.proven = false;
    this.backoff = undefined;
    this.retireOpen(reason);
  }

  /** Closes the idle backends now, and the others when they come back. */
  retireOpen(reason: string): void {
    for (const backend of this.backends) backend.retiredBecause ??= reason;
    for (const backend of [...this.idle]) this.close(backend, reason);
  }

  /** Ends the pool: its line is refused and its backends are closed. */
  shut(error: ClientError): void {
    this.paused = true;
    this.waiters.refuse(error);
    this.retire(error.message);
    for (const quota of this.quotas) quota.members.delete(this);
  }

  evictIdle(): void {
    if (this.idle[0] !== undefined) this.close(this.idle[0], 'evicted');
  }

  /** Applies the time limits; called a few times a second. */
  tick(now: number): void {
    const { server_idle_timeout: idleTimeout, min_pool_size: minimum } = this.settings;
    for (const backend of [...this.idle]) {
      const unneeded = idleTimeout > 0 && now - backend.usedAt > idleTimeout && this.countOpen() > minimum;
      const reason = unneeded ? 'server idle timeout' : this.reasonToClose(backend, now);
      if (reason !== undefined) this.close(backend, reason);
    }
    this.grow();
  }

  grow(): void {
    while (this.wantsBackend()) {
      const full = this.quotas.find(isFull) ?? this.takePlace();
      if (full !== undefined) {
        if (this.waiters.length > 0) full.makeRoom();
        return;
      }
      void this.open();
    }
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
      void this.check(backend);
    }
    return undefined;
  }

  private shelve(backend: Backend, now: number): void {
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

  private unshelve(backend: Backend): void {
    const index = this.idle.indexOf(backend);
    if (index >= 0) this.idle.splice(index, 1);
  }

  private reasonToClose(backend: Backend, now: number): string | undefined {
    const { pool_size: size, reserve_pool_size: reserve, server_lifetime: lifetime } = this.settings;
    if (backend.retiredBecause !== undefined) return backend.retiredBecause;
    if (!backend.conversation.idle || backend.conversation.inDoubt) return 'its state is in doubt';
    if (this.paused) return 'pause mode';
    if (now - backend.openedAt >= lifetime && backend.residue.lastClient !== 0) return 'server lifetime over';
    if (size > 0 && this.backends.size > size + reserve && this.countOpen() > size + reserve) {
      return 'too many servers in the pool';
    }
    for (const quota of this.quotas) {
      if (quota.limit === 0) continue;
      const since = this.waiters.first?.since ?? Number.POSITIVE_INFINITY;
      if (quota.used - quota.leaving > quota.limit || quota.owesRoom(this, since)) return 'evicted';
    }
    return undefined;
  }

  private countOpen(): number {
    let open = 0;
    for (const backend of this.backends) if (!backend.closing) open++;
    return open;
  }

  private hasRoom(): boolean {
    const { pool_size: size, reserve_pool_size: reserve, reserve_pool_timeout: patience } = this.settings;
    const { first } = this.waiters;
    const pressed = reserve > 0 && patience > 0 && first !== undefined && performance.now() - first.since >= patience;
    const limit = size > 0 && pressed ? size + reserve : size;
    if (this.own !== undefined) this.own.limit = limit;
    return limit === 0 || this.size < limit;
  }

  private wantsBackend(): boolean {
    if (!this.hasRoom() || this.paused) return false;
    if (this.backoff !== undefined && (this.opening > 0 || performance.now() < this.backoff.retryAt)) return false;
    if (this.opening >= (this.proven ? MAX_PARALLEL_LOGINS : 1)) return false;
    const unserved = this.waiters.length > this.opening + this.checking.size;
    return unserved || (this.keepsMinimum && (this.own?.total ?? this.size) < this.settings.min_pool_size);
  }

  private async open(): Promise<void> {
    const { generation, settings } = this;
    if (settings.pool_size > 0 && this.size >= settings.pool_size) log.warn('taking connection from reserve_pool');
    this.opening++;
    let backend: Backend;
    try {
      backend = await this.dial();
    } catch (error) {
      this.opening--;
      if (generation === this.generation) this.fail(error);
      this.freePlace();
      return;
    }
    this.opening--;
    this.backoff = undefined;
    this.proven = true;
    this.enrol(backend);
    if (generation !== this.generation || this.paused) this.close(backend, 'obsolete connection');
    else this.shelve(backend, backend.usedAt);
    this.grow();
  }

  private enrol(backend: Backend): Backend {
    this.backends.add(backend);
    for (const quota of this.quotas) quota.grownAt = backend.openedAt;
    void backend.gone.then((): void => {
      this.backends.delete(backend);
      this.unshelve(backend);
      queueMicrotask((): void => this.freePlace());
    });
    backend.lendTo(NO_BORROWER);
    return backend;
  }

  private fail(cause: unknown): void {
    this.backoff ??= new Backoff();
    const { backoff, settings } = this;
    backoff.record(cause, settings.server_login_retry);
    // A backend that will be lent again is worth waiting for.
    for (const { closing, retiredBecause } of this.backends) if (!closing && retiredBecause === undefined) return;
    const hopeless = backoff.refused || performance.now() - backoff.since >= settings.server_connect_timeout;
    this.waiters.refuse(backoff.error, (waiter): boolean => hopeless || waiter.impatient);
  }

  /** Gives the quota whose last place another worker took first, if any; then nothing is taken. */
  private takePlace(): Quota | undefined {
    const [lost] = this.quotas.filter((quota): boolean => !quota.take());
    if (lost !== undefined) for (const quota of this.quotas) quota.giveBack();
    return lost;
  }

  private freePlace(): void {
    for (const quota of this.quotas) quota.giveBack();
    for (const quota of this.quotas) quota.offerRoom();
    this.grow();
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
    if (alive && backend.retiredBecause === undefined) this.shelve(backend, backend.usedAt);
    else this.close(backend, backend.retiredBecause ?? 'test query failed');
  }
}

function isFull(quota: Quota): boolean {
  return quota.full;
}
