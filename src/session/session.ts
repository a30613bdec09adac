import { Effect } from '../catalog/effects.ts';
import type { Backend } from '../pool/backend.ts';
import type { Pool } from '../pool/pool.ts';
import type { Ticket, Waiter } from '../pool/wait-queue.ts';
import { copyOf, NO_BYTES } from '../protocol/buffers.ts';
import { TERMINATE } from '../protocol/client-messages.ts';
import type { ClientError } from '../protocol/errors.ts';
import type { LinkHandler } from '../protocol/link.ts';
import { asClientError, refusals } from '../protocol/refusals.ts';
import { Analyst } from './analyst.ts';
import type { Client } from './client.ts';
import { endOfGroup, HEAD_BYTES } from './framing.ts';
import { abandon, release } from './hand-back.ts';
import { Intake } from './intake.ts';
import { type Holder, Lease } from './lease.ts';
import type { Service } from './service.ts';
import type { SessionState } from './state.ts';

export type Phase =
  | { readonly kind: 'free' }
  | { readonly kind: 'queued'; readonly pool: Pool; readonly ticket: Ticket; notified: boolean }
  | { readonly kind: 'leased'; readonly lease: Lease }
  | { readonly kind: 'closed' };

const FREE: Phase = { kind: 'free' };
const CLOSED: Phase = { kind: 'closed' };

/** How many backends may fail to take on the client's state before the client is told. */
const MAX_SET_UP_FAILURES = 3;

/** One logged-in client's life: it gets a backend when it has something to send, and gives it back when it can. */
export class Session implements LinkHandler, Holder, Waiter {
  readonly impatient: boolean = false;
  readonly analyst: Analyst;
  phase: Phase = FREE;
  /** Work of pgweir's own that the client's next message waits for. */
  task: Promise<void> | undefined = undefined;
  /** Why the client is to be disconnected at the end of its transaction. */
  dismissal: ClientError | undefined = undefined;
  private readonly intake: Intake;
  /** The request to send again if its backend cannot be set up. */
  private unsentRequest: Buffer = NO_BYTES;
  private setUpFailures = 0;

  /** `onClosed` gets the reason for the log, and what the client was told. */
  constructor(
    readonly client: Client,
    readonly state: SessionState,
    readonly service: Service,
    private readonly onClosed: (session: Session, reason: string, error: ClientError | undefined) => void,
  ) {
    this.analyst = new Analyst(client, state, service);
    this.intake = new Intake(this);
  }

  get lease(): Lease | undefined {
    return this.phase.kind === 'leased' ? this.phase.lease : undefined;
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

  /** Gets a backend of `pool`. False if the client has to wait for one. */
  acquire(pool: Pool): boolean {
    const backend = pool.take(this, this.client.activeAt);
    if (backend === undefined) this.phase = { kind: 'queued', pool, ticket: pool.wait(this), notified: false };
    else this.attach(pool, backend);
    return backend !== undefined;
  }

  /** Resolves once the cancel has been passed on. */
  async cancel(): Promise<void> {
    const { lease, phase } = this;
    if (lease !== undefined && this.task === undefined) {
      if (!lease.conversation.caughtUp) await lease.backend.cancel();
    } else if (phase.kind === 'queued' || (this.task !== undefined && this.client.link.inbox.available > 0)) {
      if (phase.kind === 'queued') phase.ticket.withdraw();
      if (lease === undefined) {
        this.phase = FREE;
        this.task = undefined;
      }
      this.intake.failNext(refusals.cancelled());
      this.pump();
    }
  }

  /** Disconnects the client as soon as it is between transactions. */
  dismiss(error: ClientError): void {
    this.dismissal = error;
    const { lease } = this;
    if (this.task === undefined && (lease === undefined ? this.phase.kind === 'free' : lease.transactionAt === 0)) {
      this.close(error);
    }
  }

  /** Ends the session, telling the client `why` if that is an error. */
  close(why: ClientError | string): void {
    const { phase } = this;
    if (phase.kind === 'closed') return;
    const { link } = this.client;
    const error = typeof why === 'string' ? undefined : why;
    const midMessage = phase.kind === 'leased' && phase.lease.backend.link.inbox.rest > 0;
    this.phase = CLOSED;
    if (phase.kind === 'queued') phase.ticket.withdraw();
    if (phase.kind === 'leased')
      abandon(phase.lease, 'client disconnect while server was not ready', this.task !== undefined);
    this.state.subscription?.close();
    this.onClosed(this, typeof why === 'string' ? why : why.message, error);
    if (error !== undefined && !midMessage) link.write(error.encode('FATAL'));
    link.close();
  }

  /** Gives the backend back if nothing keeps it. */
  releaseIfFree(now: number): void {
    const { lease, state } = this;
    if (lease === undefined || !state.portable || state.pins.length > 0) return;
    this.phase = FREE;
    release(lease, now);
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
    const { lastBackend, sequenceBackend, settings } = this.state;
    const { id } = this.client.identity;
    if (lastBackend?.residue.unlistedSettings && lastBackend.residue.lastClient === id) return backend === lastBackend;
    if (sequenceBackend?.residue.sequenceClient === id) return backend === sequenceBackend;
    return backend.residue.settings.key === settings.key;
  }

  onBackend(backend: Backend): void {
    if (this.phase.kind !== 'queued') throw new Error('a backend was given to a client that was not waiting');
    this.service.stats.waitMs += backend.usedAt - this.phase.ticket.since;
    this.attach(this.phase.pool, backend);
    this.pump();
  }

  onRefused(error: ClientError): void {
    this.close(error);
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

  checkpoint(): boolean {
    const { inbox } = this.client.link;
    const end = endOfGroup(inbox);
    const complete = end > 0 && end - inbox.start <= HEAD_BYTES;
    this.unsentRequest = complete ? copyOf(inbox.buffer, inbox.start, end) : NO_BYTES;
    return complete;
  }

  onIdle(lease: Lease, now: number): void {
    const { state, service } = this;
    const sequences = lease.footprint.flags & (Effect.AdvancesSequence | Effect.Unknown);
    state.pin(
      'sequence value',
      state.portable && sequences === Effect.AdvancesSequence && service.store.readsSequencesLate,
    );
    this.unsentRequest = NO_BYTES;
    this.setUpFailures = 0;
    this.releaseIfFree(now);
    if (this.dismissal !== undefined) this.close(this.dismissal);
  }

  onFailure(error: ClientError, unsent: boolean): void {
    const { lease } = this;
    if (lease === undefined || !unsent || !lease.fresh || ++this.setUpFailures >= MAX_SET_UP_FAILURES) {
      this.close(error);
      return;
    }
    this.phase = FREE;
    abandon(lease, `the client's state could not be restored: ${error.message}`, true);
    this.state.statements.rollBack();
    this.client.link.inbox.unshift(this.unsentRequest);
    this.pump();
  }

  private attach(pool: Pool, backend: Backend): void {
    this.service.stats.assignments++;
    this.phase = { kind: 'leased', lease: new Lease(this, pool, backend) };
  }
}
