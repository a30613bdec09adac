import { NOBODY } from '../pool/owed.ts';
import { copyOf, NO_BYTES } from '../protocol/buffers.ts';
import { SYNC } from '../protocol/client-messages.ts';
import { FromClient } from '../protocol/codes.ts';
import type { ClientError } from '../protocol/errors.ts';
import type { Inbox } from '../protocol/inbox.ts';
import { refusals } from '../protocol/refusals.ts';
import type { Dispatched } from './dispatch/dispatcher.ts';
import { forward } from './forward/forward.ts';
import { endOfGroup, endsGroup, HEAD_BYTES, opensRequest, takeable } from './framing.ts';
import type { Lease } from './lease.ts';
import type { Session } from './session.ts';
import { guessSetNames } from './state/guess-names.ts';
import { setUp } from './state/preamble.ts';

/** `hungry`: more bytes are needed. `blocked`: something else must happen first. */
type Step = 'again' | 'hungry' | 'blocked';

/** The socket is still read below this, so that a client which leaves while it waits is noticed. */
const MAX_WAITING_BYTES = 64 * 1024;
/** Only a flush shows that a client is not reading, and a pipeline of cache hits would never come to one. */
const MAX_UNFLUSHED_BYTES = 256 * 1024;

/** Takes a client's messages in order, as far as each can go. */
export class Intake {
  private running = false;
  /** The error to answer the next message with. */
  private failure: ClientError | undefined = undefined;
  /** An error was given with no backend, so everything up to Sync is ignored, as the server would. */
  private skipping = false;
  /** A request that may have to be sent again, and how much of it has left the inbox. */
  private saved: Buffer = NO_BYTES;
  private savedTaken = 0;

  constructor(private readonly session: Session) {}

  failNext(error: ClientError): void {
    this.failure = error;
  }

  /** Saves the request at the head of the inbox. False if it has not all arrived, or is too long. */
  checkpoint(withStatements: boolean): boolean {
    const { client, state } = this.session;
    const { inbox } = client.link;
    const end = endOfGroup(inbox);
    const complete = end > 0 && end - inbox.start <= HEAD_BYTES;
    this.saved = complete ? copyOf(inbox.buffer, inbox.start, end) : NO_BYTES;
    this.savedTaken = 0;
    if (withStatements) state.statements.checkpoint();
    return complete;
  }

  /** Undoes the taking of the saved request, of which some messages may still be waiting their turn. */
  rewind(): void {
    this.session.state.statements.rollBack();
    this.session.client.link.inbox.unshift(this.saved.subarray(0, this.savedTaken));
    this.forgetCheckpoint();
  }

  forgetCheckpoint(): void {
    this.saved = NO_BYTES;
    this.savedTaken = 0;
    this.session.state.statements.forgetCheckpoint();
  }

  run(): void {
    if (this.running) return;
    const { link } = this.session.client;
    let step: Step;
    this.running = true;
    try {
      do step = this.step(link.inbox);
      while (step === 'again');
    } finally {
      this.running = false;
    }
    link.inbox.keep();
    if (step === 'blocked') {
      if (link.inbox.available > MAX_WAITING_BYTES) link.pause();
    } else if (link.closed) {
      this.session.close('client unexpected eof');
    } else {
      link.resume();
    }
  }

  private step(inbox: Inbox): Step {
    const { session } = this;
    const { phase, service } = session;
    if ((phase.kind !== 'free' && phase.kind !== 'leased') || session.task !== undefined) return 'blocked';
    const { lease } = session;
    if (inbox.start === inbox.end)
      return lease !== undefined && session.state.opening !== undefined ? openNow(lease) : 'hungry';
    if (inbox.rest > 0) return this.passRest(inbox, lease);

    const size = inbox.sizeAt(inbox.start);
    const taken = size === 0 ? 0 : takeable(inbox, size, service.settings.max_packet_size);
    if (taken === 0) return 'hungry';
    const type = inbox.buffer[inbox.start] as number;
    if (type === FromClient.Terminate) {
      if (lease === undefined || lease.drained()) session.close('client close request');
      return 'blocked';
    }
    if (type === FromClient.Query && service.settings.disable_pqexec) throw refusals.simpleQueryDisabled();

    if (session.client.link.pendingBytes > MAX_UNFLUSHED_BYTES) session.client.link.flush();
    if (session.client.link.congested && (lease === undefined || lease.conversation.caughtUp)) return 'blocked';
    if (lease?.blockEnding && opensRequest(type) && !lease.splitGroup()) return 'blocked';
    if (lease !== undefined || !this.answerAlone(type)) {
      const dispatched = this.failure === undefined ? this.dispatch(lease, type) : 'forward';
      if (dispatched !== 'forward') return dispatched;
      if (!this.send(session.lease as Lease, inbox, taken, size)) return 'blocked';
    }
    service.stats.bytesReceived += taken;
    if (this.saved !== NO_BYTES) this.savedTaken += taken;
    inbox.advance(taken, size);
    return 'again';
  }

  private dispatch(lease: Lease | undefined, type: number): Dispatched {
    const { dispatcher } = this.session;
    if (lease?.conversation.skipping) return 'forward';
    if (lease?.inGroup) return dispatcher.proceed(lease, type);
    return opensRequest(type) ? dispatcher.dispatch() : 'forward';
  }

  private send(lease: Lease, inbox: Inbox, taken: number, size: number): boolean {
    const { failure } = this;
    if (failure !== undefined) {
      if (!lease.setUp && !setUp(lease)) return false;
      this.failure = undefined;
      if (!lease.conversation.skipping) return lease.raise(failure);
    }
    const result = forward(lease, inbox.buffer, inbox.start, inbox.start + taken, taken === size);
    if (result !== 'sent') return result === 'dropped';
    lease.streaming = taken < size;
    if (!lease.streaming) lease.scannedTail = undefined;
    if (lease.queryAt === 0) {
      lease.queryAt = Math.max(this.session.client.activeAt, lease.backend.usedAt);
      lease.transactionAt ||= lease.queryAt;
    }
    return true;
  }

  /** The later pieces of a long message go where its head went: to the backend, or nowhere. */
  private passRest(inbox: Inbox, lease: Lease | undefined): Step {
    const taken = Math.min(inbox.rest, inbox.available);
    if (lease?.streaming) {
      if (lease.backend.link.congested) return 'blocked';
      const { buffer, start } = inbox;
      if (lease.scannedTail !== undefined)
        lease.scannedTail = guessSetNames(lease.footprint, buffer.subarray(start, start + taken), lease.scannedTail);
      lease.backend.link.writeRange(buffer, start, start + taken);
    }
    this.session.service.stats.bytesReceived += taken;
    inbox.advance(taken, inbox.rest);
    if (lease?.streaming && inbox.rest === 0) {
      lease.streaming = false;
      lease.scannedTail = undefined;
      lease.onProgress();
    }
    return 'again';
  }

  /** Deals with a message that needs no backend; false for any other. */
  private answerAlone(type: number): boolean {
    const { client, state } = this.session;
    if (type === FromClient.Sync) {
      this.skipping = false;
      this.failure = undefined;
      client.ready(this.session.status);
      return true;
    }
    if (!opensRequest(type) || this.skipping) return true;
    if (this.failure === undefined) return false;
    client.link.write(this.failure.encode('ERROR'));
    this.failure = undefined;
    state.failOpening();
    this.session.dispatcher.endTrip();
    if (type === FromClient.Query) state.statements.set('', undefined);
    if (endsGroup(type)) client.ready(this.session.status);
    else this.skipping = true;
    return true;
  }
}

/** The client has sent nothing since its BEGIN, which can be put off no longer. */
function openNow(lease: Lease): Step {
  setUp(lease);
  lease.conversation.send(SYNC, NOBODY);
  lease.endGroup();
  return 'hungry';
}
