import type { Estimate } from '../guard/plan.ts';
import { REFUSAL } from '../pool/ask.ts';
import type { Backend, Borrower } from '../pool/backend.ts';
import type { Conversation } from '../pool/conversation.ts';
import { NOBODY, type Recipient } from '../pool/owed.ts';
import type { Pool } from '../pool/pool.ts';
import { NO_BYTES } from '../protocol/buffers.ts';
import { SYNC } from '../protocol/client-messages.ts';
import { FromServer, Status } from '../protocol/codes.ts';
import { type ClientError, ServerError } from '../protocol/errors.ts';
import { refusals } from '../protocol/refusals.ts';
import type { Node } from '../router/node.ts';
import type { Client } from './client.ts';
import type { CurrentRequest } from './current-request.ts';
import { asClientSees, matchedNoRow } from './rewrite-reply.ts';
import { type Countable, SentStatements } from './sent-statements.ts';
import type { Service } from './service.ts';
import type { SessionState } from './state/state.ts';
import type { Transaction } from './transaction/transaction.ts';

/** The session, as a lease sees it. */
export interface LeaseOwner {
  readonly client: Client;
  readonly state: Readonly<SessionState>;
  readonly service: Service;
  readonly current: Readonly<CurrentRequest>;
  /** Something that the client's next message waited for may have happened. */
  pump(): void;
  /** All that was sent has been answered. `held` if the client has yet to get the last ReadyForQuery. */
  onAnswered(held: boolean): void;
  /** A group has been answered, and more are running. */
  onGroupAnswered(): void;
  /** The backend is of no more use. `unsent` says that nothing of the client's can have run on it. */
  onFailure(error: ClientError, unsent: boolean): void;
}

/** `open`: messages pass. `closing`: they pass up to the next Sync or Query. `closed`: all replies must come first. */
type Gate = 'open' | 'closing' | 'closed';

/** What has been found out for the message that waits at the head of the inbox. */
export interface Preparation {
  readonly estimate?: Estimate | undefined;
  readonly substitute?: Substitute;
  /** The cost limits that it sets. */
  readonly limits?: readonly (readonly [string, string])[];
}

/** What to send in place of a Query or a Bind. */
export interface Substitute {
  readonly message: Buffer;
  /** For a Bind whose statement has another text. */
  readonly definition: Buffer | undefined;
  /** It has the client's sequence values written into it. */
  readonly hasValues: boolean;
}

/** A client's use of one backend: it keeps the client's messages in step with pgweir's, and relays the replies. */
export class BackendLease<Owner extends LeaseOwner> implements Borrower {
  readonly conversation: Conversation;
  /** No client has had the backend before. */
  readonly unused: boolean;
  ended = false;
  /** The backend has been given the client's state for this transaction. */
  setUp = false;
  /** The backend holds nothing of the client's, so another would do as well. */
  fresh = true;
  /** How many Syncs and Queries have been forwarded. */
  group = 0;
  /** The client has sent extended-protocol messages since its last Sync or Query. */
  inGroup = false;
  /** A BEGIN is among them. If it fails, the rest of the group is skipped. */
  beganInGroup = false;
  /** The group that is being forwarded has been decided on. */
  decided = true;
  /** The client has bound nothing in this group, so pgweir may run and commit statements of its own. */
  pristine = true;
  /** The client was given the error of a message that pgweir put before its own. */
  preludeFailed = false;
  /** A replica's transaction has been ended in this group, and what follows in it may belong on another node. */
  blockEnding = false;
  /** The rest of a long client message is still to be written. */
  streaming = false;
  found: Preparation | undefined = undefined;
  /** When the running request and the open transaction began; 0 when there is none. */
  queryAt = 0;
  transactionAt = 0;
  /** When the last request or group was answered. */
  answeredAt: number;
  /** What the running request has sent, and had in reply. */
  readonly sent: SentStatements = new SentStatements();
  replyBytes = 0;
  /** It has had a row, or been told that a write matched none. */
  sawRows = false;
  /** Work to do before the client hears that the server is ready. */
  chores: readonly (() => Promise<unknown>)[] | undefined = undefined;
  private afterAnswer: (() => void)[] | undefined = undefined;
  private gate: Gate = 'open';
  /** A ReadyForQuery has come since all was last answered; `held` if the client has yet to get it. */
  private ready: 'no' | 'sent' | 'held' = 'no';

  constructor(
    readonly session: Owner,
    readonly pool: Pool,
    readonly backend: Backend,
    /** Its node, if that was not the primary when the lease began. */
    readonly replica: Node | undefined,
    readonly transaction: Transaction,
  ) {
    this.conversation = backend.conversation;
    this.answeredAt = backend.usedAt;
    this.unused = backend.state.lastClient === 0;
    backend.lendTo(this);
    this.beginRequest();
  }

  /** For messages that pgweir puts before a client's: only an error is passed on, as that message's own. */
  get prelude(): Recipient {
    this.holdNextGroup();
    return {
      onReply: (type, buffer, start, end): void => {
        if (type !== FromServer.ErrorResponse || this.ended) return;
        this.preludeFailed = true;
        const error = ServerError.at(buffer, start, end).encodeWith({});
        this.onReply(type, error, 0, error.length);
      },
    };
  }

  /**
   * Who gets the reply to the first message that pgweir puts before a client's. Within a group, a statement timeout
   * that ended while the client paused fails whichever message comes next, and that error is the client's.
   */
  interposed(usual: Recipient): Recipient {
    return this.inGroup ? this.prelude : usual;
  }

  /** The request at the head of the inbox is to run here. */
  beginRequest(): void {
    this.decided = true;
    if (this.session.current.reply !== undefined) this.holdNextGroup();
  }

  /** Whether the client's next message may be looked at. */
  passable(): boolean {
    if (this.gate !== 'closed') return true;
    if (!this.drained()) return false;
    const { conversation } = this;
    if (!conversation.caughtUp) return true;
    this.gate = this.inGroup || this.session.current.reply !== undefined ? 'closing' : 'open';
    // What pgweir ran for the client's sake must not begin the client's transaction for it.
    if (this.pristine && conversation.unsynced && !conversation.skipping) conversation.send(SYNC, NOBODY);
    return true;
  }

  /** Whether the server has nothing more to say for now. If it has, it is asked to say it. */
  drained(): boolean {
    const { conversation } = this;
    if (conversation.caughtUp || conversation.copyingIn) return true;
    conversation.flush();
    return false;
  }

  holdNextMessage(): false {
    this.gate = 'closed';
    this.conversation.flush();
    return false;
  }

  holdNextGroup(): void {
    if (this.gate === 'open') this.gate = 'closing';
  }

  /** Fails the client's next message on the server, so that the transaction is aborted as by any other error. */
  raise(error: ClientError): false {
    const { prelude } = this;
    const substitute = error.encode('ERROR');
    this.conversation.send(REFUSAL, {
      onReply: (type): void => prelude.onReply(type, substitute, 0, substitute.length),
    });
    return this.holdNextMessage();
  }

  remember(found: Preparation): void {
    this.found = { ...this.found, ...found };
  }

  noteSetUp(): void {
    this.setUp = true;
    this.fresh = this.group === 0 && !this.inGroup;
  }

  /** DISCARD ALL has committed, and left the backend as a new one. */
  noteDiscard(): void {
    this.setUp = false;
    this.pristine = true;
  }

  /** It is counted even if it is refused. */
  noteShape(shape: Countable | undefined): void {
    this.sent.attempt(shape);
  }

  /** A statement of the client's is being sent, or the BEGIN that was held for it. */
  noteStatement(): void {
    this.pristine = false;
    this.found = undefined;
  }

  /** A message has been written; if not `whole`, only so far. */
  noteSent(whole: boolean): void {
    this.streaming = !whole;
    if (this.queryAt === 0) this.startClock();
  }

  startClock(): void {
    this.queryAt ||= Math.max(this.session.client.activeAt, this.backend.usedAt);
    this.transactionAt ||= this.queryAt;
  }

  /** Its BEGIN was answered before it had a backend. */
  startTransactionClock(): void {
    this.transactionAt ||= this.session.client.activeAt;
  }

  /** The error of a prelude now counts as that of a message of the client's. */
  clearPreludeFailure(): void {
    this.preludeFailed = false;
  }

  openGroup(): void {
    this.inGroup = true;
  }

  /** The server ignored the Sync that ended it. */
  reopenGroup(): void {
    this.inGroup = true;
    this.pristine = false;
  }

  noteBegin(): void {
    this.beganInGroup = true;
  }

  noteBlockEnding(ending: boolean): void {
    this.blockEnding = ending;
  }

  /** A Sync, Query or FunctionCall has been forwarded. */
  endGroup(): void {
    this.group++;
    this.inGroup = this.preludeFailed = this.decided = this.blockEnding = this.beganInGroup = false;
    this.found = undefined;
    this.pristine = true;
    if (this.gate === 'closing') this.gate = 'closed';
  }

  /**
   * Ends the group after its COMMIT or ROLLBACK with a Sync that the client does not see, so that the rest is decided on
   * as a request of its own. True if it failed instead, and the rest is to be skipped.
   */
  splitGroup(): boolean {
    if (!this.drained()) return false;
    if (this.conversation.skipping) return true;
    this.conversation.send(SYNC, NOBODY, (): void => {
      this.ready = 'sent';
    });
    this.endGroup();
    return false;
  }

  addChore(chore: () => Promise<unknown>): void {
    this.chores = [...(this.chores ?? []), chore];
  }

  /** `action` runs when all that has been sent by then is answered, or can no longer run. */
  whenAnswered(action: () => void): void {
    if (this.ended) action();
    else this.afterAnswer = [...(this.afterAnswer ?? []), action];
  }

  noteAnswer(now: number): void {
    this.answeredAt = now;
  }

  endRequest(): void {
    this.sent.clear();
    this.chores = undefined;
    this.queryAt = this.replyBytes = 0;
    this.sawRows = false;
  }

  endTransaction(): void {
    this.transactionAt = 0;
    this.setUp = false;
  }

  end(): void {
    this.ended = true;
    if (this.afterAnswer === undefined) return;
    if (this.conversation.caughtUp) this.runAfterAnswer();
    else void this.backend.gone.then((): void => this.runAfterAnswer());
  }

  sendReady(): void {
    const { client, service } = this.session;
    service.stats.bytesSent += 6;
    client.report(this.conversation.reported);
    client.ready(this.conversation.status);
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (this.ended) return;
    if (type === FromServer.ReadyForQuery) {
      this.onReady();
      return;
    }
    const { session } = this;
    const aside = type === FromServer.ErrorResponse || type === FromServer.NotificationResponse;
    const rewritten = aside ? asClientSees(session, this.backend, buffer.subarray(start, end)) : undefined;
    if (rewritten === NO_BYTES) return;
    session.service.stats.bytesSent += end - start;
    this.replyBytes += end - start;
    if (endsStatement(type)) this.sent.noteEnd();
    const isRow = type === FromServer.DataRow || type === FromServer.CopyOutResponse;
    if (isRow || (type === FromServer.CommandComplete && matchedNoRow(buffer, start, end))) this.sawRows = true;
    if (type === FromServer.CommandComplete) this.transaction.effects.outcome?.onComplete(buffer, start, end);
    const out = session.current.reply ?? session.client;
    if (rewritten === undefined) out.onReply(type, buffer, start, end);
    else out.onReply(type, rewritten, 0, rewritten.length);
  }

  onProgress(): void {
    const { conversation, session } = this;
    if (session.client.link.congested) {
      this.backend.link.pause();
      session.current.reply?.keeper?.releaseWaiters?.();
    }
    if (this.ready !== 'no' && conversation.caughtUp && !conversation.unsynced && !this.streaming) {
      const held = this.ready === 'held';
      this.ready = 'no';
      this.inGroup = false;
      if (this.afterAnswer !== undefined) this.runAfterAnswer();
      session.onAnswered(held);
    }
    session.pump();
  }

  onLost(error: ClientError): void {
    this.session.onFailure(error, false);
  }

  private runAfterAnswer(): void {
    const actions = this.afterAnswer ?? [];
    this.afterAnswer = undefined;
    for (const action of actions) action();
  }

  private onReady(): void {
    const { conversation, session } = this;
    const { settings, stats } = session.service;
    if (conversation.status !== Status.Idle && settings.pool_mode === 'statement' && session.state.portable) {
      session.onFailure(refusals.transactionInStatementMode(), false);
      return;
    }
    stats.queries++;
    const last = conversation.caughtUp && !conversation.unsynced && !this.streaming;
    this.ready = last ? 'held' : 'sent';
    if (last) return;
    this.transaction.effects.announce();
    session.onGroupAnswered();
    this.sendReady();
  }
}

function endsStatement(type: number): boolean {
  return (
    type === FromServer.CommandComplete ||
    type === FromServer.ErrorResponse ||
    type === FromServer.PortalSuspended ||
    type === FromServer.EmptyQueryResponse
  );
}
