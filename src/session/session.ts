import { slotsFor, slowest } from '../guard/rules.ts';
import type { Backend } from '../pool/backend.ts';
import type { Pool } from '../pool/pool.ts';
import type { SlotOwner } from '../pool/slots.ts';
import type { Ticket, Waiter } from '../pool/wait-queue.ts';
import { TERMINATE } from '../protocol/client-messages.ts';
import { Status } from '../protocol/codes.ts';
import type { ClientError } from '../protocol/errors.ts';
import type { LinkHandler } from '../protocol/link.ts';
import { asClientError, refusals } from '../protocol/refusals.ts';
import type { Node } from '../router/node.ts';
import { Analyst } from './analysis/analyst.ts';
import type { Client } from './client.ts';
import type { BatchPlace, Lease, SessionContext } from './context.ts';
import { CurrentRequest, type Progress } from './current-request.ts';
import type { Instance } from './instance.ts';
import { Intake } from './intake.ts';
import { BackendLease } from './lease.ts';
import type { Admitted, PendingLogin } from './pending-login.ts';
import { openIfDue } from './run/open-transaction.ts';
import { recoverFromError, recoverFromFailure, recoverFromRefusal } from './run/recovery.ts';
import type { Service } from './service.ts';
import { countGroup, finishRequest } from './settle/finish.ts';
import { abandon, giveBack } from './settle/release.ts';
import { settle, settleLedger } from './settle/settle.ts';
import { Profile } from './state/profile.ts';
import { SessionState } from './state/state.ts';
import { type HeldBegin, MAX_HELD_MS } from './transaction/held-begin.ts';
import { ClientTransaction, type Transaction } from './transaction/transaction.ts';

type Phase =
  | { readonly kind: 'free' | 'leased' | 'closed' }
  /** With no ticket it is still in the line of one of its shapes. */
  | { readonly kind: 'queued'; readonly pool: Pool; readonly ticket: Ticket | undefined; readonly since: number }
  | { readonly kind: 'batched'; readonly place: BatchPlace };

export interface SessionRegistry {
  /** `reason` is for the log, and `error` is what the client was told. */
  onClosed(session: Session, reason: string, error: ClientError | undefined): void;
}

const FREE: Phase = { kind: 'free' };
const LEASED: Phase = { kind: 'leased' };
const CLOSED: Phase = { kind: 'closed' };

/** One logged-in client's life: it gets a backend when it has something to send, and gives it back when it can. */
export class Session implements SessionContext, LinkHandler, Waiter, SlotOwner {
  analyst: Analyst;
  readonly current: Readonly<CurrentRequest> = new CurrentRequest();
  lease: Lease | undefined = undefined;
  transaction: Transaction | undefined = undefined;
  task: Promise<void> | undefined = undefined;
  /** Why the client is to be disconnected at the end of its transaction. */
  dismissal: ClientError | undefined = undefined;
  node: Node | undefined = undefined;
  /** Waiting for a replica, which another node could stand in for. */
  impatient = false;
  private phase: Phase = FREE;
  private readonly intake: Intake = new Intake(this);
  private knownProfile: Profile | undefined = undefined;
  /** Set for a while after a BEGIN that was held. */
  private opening: NodeJS.Timeout | undefined = undefined;

  constructor(
    readonly client: Client,
    public state: Readonly<SessionState>,
    public service: Service,
    readonly instance: Instance,
    public pendingLogin: PendingLogin | undefined,
    private readonly registry: SessionRegistry,
  ) {
    this.analyst = new Analyst(client, state, service, this);
  }

  get closed(): boolean {
    return this.phase === CLOSED;
  }

  get ready(): boolean {
    return (this.phase === FREE || this.phase === LEASED) && this.task === undefined;
  }

  /** Its request is in a pool's line or in a batch. */
  get queued(): boolean {
    return this.phase.kind === 'queued' || this.phase.kind === 'batched';
  }

  /** Its place in a pool's line, alone or in a batch. */
  get waiting(): { readonly pool: Pool; readonly since: number } | undefined {
    const { phase } = this;
    if (phase.kind === 'queued') return { pool: phase.pool, since: phase.since };
    const inLine = phase.kind === 'batched' && phase.place.batch.ticket !== undefined;
    return inLine ? { pool: phase.place.pool, since: this.client.activeAt } : undefined;
  }

  get batch(): BatchPlace | undefined {
    return this.phase.kind === 'batched' ? this.phase.place : undefined;
  }

  get progress(): Progress {
    return this.current.progress;
  }

  get profile(): Profile {
    if (!this.knownProfile?.current) this.knownProfile = new Profile(this.client, this.state, this.service, this);
    return this.knownProfile;
  }

  get status(): number {
    const held = this.transaction?.held;
    if (held !== undefined) return held.failed ? Status.Failed : Status.InTransaction;
    return this.lease?.conversation.status ?? Status.Idle;
  }

  get inBlock(): boolean {
    return this.transaction !== undefined && this.status !== Status.Idle;
  }

  /** Takes over the link from the login. */
  start(): void {
    this.client.link.handler = this;
    if (this.client.link.closed) this.onClose(undefined);
    else this.pump();
  }

  pump(): void {
    try {
      this.intake.run();
    } catch (error) {
      this.close(asClientError(error));
    }
  }

  perform(task: Promise<void>): void {
    this.task = task;
    task.then(
      (): void => {
        if (this.task !== task) return;
        this.task = undefined;
        this.pump();
      },
      (error: unknown): void => {
        if (this.task === task) this.close(asClientError(error));
      },
    );
  }

  changeService(service: Service): void {
    this.service = service;
    this.analyst = new Analyst(this.client, this.state, service, this);
    this.knownProfile = undefined;
  }

  completeLogin(renewed: Admitted | undefined): void {
    this.pendingLogin = undefined;
    if (renewed === undefined) return;
    this.state = new SessionState(renewed.options);
    this.changeService(renewed.service);
    this.client.report(renewed.greeting);
  }

  acquire(pool: Pool, node: Node | undefined, onReplica: boolean, shapes?: readonly string[]): boolean {
    // A second backend would take the rest of its transaction out of the first.
    if (this.phase !== FREE) {
      this.close(asClientError(new Error('a client that was not free asked for a backend')));
      return false;
    }
    this.moveTo(node);
    this.impatient = onReplica;
    if (shapes === undefined || this.current.askSlots(pool, shapes, this)) return this.askPool(pool, undefined);
    this.phase = { kind: 'queued', pool, ticket: undefined, since: performance.now() };
    return false;
  }

  /** The limits on shapes have changed. A running request is counted under them, and a waiting one is decided anew. */
  reconsider(): void {
    const { lease, service } = this;
    if (lease !== undefined && !lease.conversation.caughtUp && this.profile.limitsShapes) {
      const { all } = lease.sent;
      this.current.takeSlots(lease.pool, slotsFor(slowest(all, service.stats.top), all, service.settings.maxRunning));
    } else if (this.waiting !== undefined) {
      this.becomeFree();
      queueMicrotask((): void => this.pump());
    }
  }

  joinBatch(place: BatchPlace, node: Node | undefined): void {
    this.moveTo(node);
    this.phase = { kind: 'batched', place };
  }

  leaveBatch(answered: boolean): void {
    this.becomeFree();
    if (answered) this.leaveIfDismissed();
    this.pump();
  }

  begin(begin: HeldBegin): void {
    this.transaction = new ClientTransaction(this.service.store, begin);
    if (begin.placement === 'replica' || this.opening?.refresh()) return;
    // A timer may fire a millisecond before the clock says so.
    this.opening = setTimeout((): void => {
      this.opening = undefined;
      openIfDue(this, performance.now() + 2);
    }, MAX_HELD_MS).unref();
  }

  failHeld(): void {
    if (this.transaction?.held === undefined) return;
    this.reportSessionSettings();
    this.transaction.failHeld();
  }

  endHeld(): void {
    this.reportSessionSettings();
    this.transaction = undefined;
  }

  leaveIfDismissed(): void {
    if (this.dismissal !== undefined && this.transaction?.held === undefined) this.close(this.dismissal);
  }

  refuseNext(error: ClientError): void {
    this.current.refuse(error);
  }

  async cancel(why: ClientError = refusals.cancelled()): Promise<void> {
    const { lease } = this;
    if (this.closed) return;
    if (lease !== undefined && this.task === undefined) {
      if (lease.conversation.caughtUp) return;
      this.current.note({ cancelled: why });
      await lease.backend.cancel();
    } else if (this.client.link.inbox.available > 0 && (this.phase !== FREE || this.task !== undefined)) {
      if (lease === undefined) {
        this.becomeFree();
        this.task = undefined;
      }
      this.refuseNext(why);
      this.pump();
    }
  }

  /** Disconnects the client as soon as it is between transactions. */
  dismiss(error: ClientError): void {
    this.dismissal = error;
    const between = (this.lease?.transactionAt ?? 0) === 0 && this.transaction?.held === undefined;
    if (between && this.ready) this.close(error);
  }

  sendAgain(lease: Lease, fault: string | undefined): void {
    const { cancelled } = this.progress;
    this.state.statements.rollBack();
    this.current.rewind(this.client.link.inbox);
    if (cancelled !== undefined) this.refuseNext(cancelled);
    this.reopenElsewhere(lease.transaction.replay, fault);
    this.pump();
  }

  reopenElsewhere(begin: HeldBegin | undefined, fault?: string): void {
    const { lease } = this;
    const held = begin ?? (this.transaction?.held && this.transaction.reopening);
    this.becomeFree();
    if (held !== undefined) this.transaction = new ClientTransaction(this.service.store, held);
    if (lease !== undefined) abandon(lease, fault ?? 'its transaction has moved', fault !== undefined);
  }

  release(now: number): void {
    const { lease } = this;
    if (lease === undefined) return;
    this.becomeFree();
    giveBack(lease, now);
  }

  close(why: ClientError | string): void {
    if (this.closed) return;
    const { lease } = this;
    const { link } = this.client;
    const error = typeof why === 'string' ? undefined : why;
    const midMessage = lease !== undefined && lease.backend.link.inbox.rest > 0;
    this.becomeFree();
    this.phase = CLOSED;
    this.state.close();
    if (lease !== undefined) abandon(lease, 'client disconnect while server was not ready', this.task !== undefined);
    this.current.end();
    this.registry.onClosed(this, typeof why === 'string' ? why : why.message, error);
    if (error !== undefined && !midMessage) link.write(error.encode('FATAL'));
    link.close();
  }

  onData(): void {
    this.client.activeAt = performance.now();
    this.pump();
  }

  onDrain(): void {
    this.lease?.backend.link.resume();
    this.pump();
  }

  onClose(error: Error | undefined): void {
    // After a Terminate, what came before it still runs, as on a direct connection; for a short while.
    const { buffer, start, end } = this.client.link.inbox;
    if (buffer.subarray(Math.max(start, end - TERMINATE.length), end).equals(TERMINATE)) this.onDrain();
    else this.close(error?.message ?? 'client unexpected eof');
  }

  prefers(backend: Backend): boolean {
    return this.state.suits(backend, this.client.identity.id);
  }

  onBackend(backend: Backend): void {
    if (this.phase.kind !== 'queued') throw new Error('a backend was given to a client that was not waiting');
    this.attach(this.phase.pool, backend, Math.max(0, backend.usedAt - this.phase.since));
    this.pump();
  }

  onAdmitted(): void {
    if (this.phase.kind !== 'queued') throw new Error('a slot was given to a client that was not waiting');
    if (this.askPool(this.phase.pool, this.phase.since)) this.pump();
  }

  onRefused(error: ClientError): void {
    const { node } = this;
    this.becomeFree();
    if (recoverFromRefusal(this, node, error)) this.pump();
    else this.close(error);
  }

  onAnswered(held: boolean): void {
    const lease = this.lease as Lease;
    if (settleLedger(lease)) this.perform(settle(lease).then((): void => this.finish(lease, held)));
    else this.finish(lease, held);
  }

  onGroupAnswered(): void {
    countGroup(this.lease as Lease, performance.now(), undefined);
  }

  onFailure(error: ClientError, unsent: boolean): void {
    const { lease } = this;
    if (lease === undefined || !recoverFromFailure(lease, error, unsent)) this.close(error);
  }

  private finish(lease: Lease, held: boolean): void {
    if (lease.ended) return;
    const failure = this.current.reply?.failedWith;
    if (failure !== undefined) recoverFromError(lease, failure);
    else if (finishRequest(lease, held)) this.leaveIfDismissed();
  }

  /** Takes back what the client was told of its transaction's local settings. */
  private reportSessionSettings(): void {
    const before = this.transaction?.locals?.reportedBefore;
    if (before !== undefined) this.client.reportLater(before);
  }

  /** `since` is when it began to wait, if it has. */
  private askPool(pool: Pool, since: number | undefined): boolean {
    const now = since === undefined ? this.client.activeAt : performance.now();
    const backend = pool.take(this, now);
    if (backend === undefined) {
      const ticket = pool.wait(this);
      this.phase = { kind: 'queued', pool, ticket, since: since ?? ticket.since };
    } else this.attach(pool, backend, now - (since ?? now));
    return backend !== undefined;
  }

  private attach(pool: Pool, backend: Backend, waitedMs: number): void {
    const { store, stats } = this.service;
    if (this.transaction?.store !== store) this.transaction = new ClientTransaction(store, this.transaction?.reopening);
    this.lease = new BackendLease<SessionContext>(
      this,
      pool,
      backend,
      this.impatient ? this.node : undefined,
      this.transaction,
    );
    this.phase = LEASED;
    stats.assign(waitedMs);
  }

  /** Leaves whatever line or batch it is in. A lease is the caller's to end, and its transaction goes with it. */
  private becomeFree(): void {
    const { phase } = this;
    this.phase = FREE;
    if (phase.kind === 'queued') phase.ticket?.withdraw();
    else if (phase.kind === 'batched') phase.place.leave();
    else if (phase === LEASED) this.lease = this.transaction = undefined;
    this.current.withdraw();
    this.moveTo(undefined);
  }

  private moveTo(node: Node | undefined): void {
    if (this.node !== undefined) this.node.outstanding--;
    if (node !== undefined) node.outstanding++;
    this.node = node;
  }
}
