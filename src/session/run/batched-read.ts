import { NO_ENTRY } from '../../cache/figures.ts';
import { presentStamp } from '../../catalog/ledger.ts';
import { sendAll } from '../../pool/ask.ts';
import type { Backend } from '../../pool/backend.ts';
import type { Batch, BatchMember } from '../../pool/batch.ts';
import { joinBatch } from '../../pool/batcher.ts';
import type { Recipient } from '../../pool/owed.ts';
import type { Pool } from '../../pool/pool.ts';
import type { ReadTimings } from '../../pool/read-timings.ts';
import type { ByteList } from '../../protocol/buffers.ts';
import { SYNC } from '../../protocol/client-messages.ts';
import { FromClient, FromServer } from '../../protocol/codes.ts';
import type { ClientError } from '../../protocol/errors.ts';
import type { BatchPlace, SessionContext } from '../context.ts';
import { heldShared, writeBind } from '../forward/shared-statements.ts';
import type { Request } from '../read/request.ts';
import { RESULT_TYPE_CHANGED } from '../rewrite-reply.ts';
import { isUnwatchedStandby } from '../service.ts';
import { observe } from '../settle/observe.ts';
import { refuteAnswers } from '../state/known-answers.ts';
import { changeSettings, committed, SOMEBODY } from '../state/preamble.ts';
import { isOvertaken } from '../transaction/effects.ts';
import { MAX_HELD_MS } from '../transaction/held-begin.ts';
import { finishPlain } from './answers.ts';
import { HAS_NOTICE, type Keeper, mayBeReplicasFault, TOO_LARGE } from './held-reply.ts';
import { openIfDue } from './open-transaction.ts';
import { endIfKilled } from './recovery.ts';

/** A client's place in a batch. Its request stays in the inbox until it is answered, so it can always be sent again. */
export class BatchedRead implements BatchMember, BatchPlace {
  waiting = true;
  readonly batch: Batch;
  readonly timings: ReadTimings;
  private sentAt = 0;
  /** A local setting of its transaction could not be made, so the read was skipped. */
  private unset = false;
  private readonly since: number = presentStamp();

  constructor(
    private readonly session: SessionContext,
    readonly pool: Pool,
    private readonly request: Request,
    private readonly keeper: Keeper | undefined,
    private readonly notCached: string | undefined,
    private readonly onReplica: boolean,
    readonly slot: string | undefined,
  ) {
    this.timings = request.timings as ReadTimings;
    this.batch = joinBatch(pool, session.state.settings.key, this);
  }

  /** Definitions have changed since its effects were worked out. */
  private get overtaken(): boolean {
    return isOvertaken(this.session.service.store, this.request.effects, this.since);
  }

  leave(): void {
    this.waiting = false;
    this.keeper?.end?.();
    this.batch.reconsider();
  }

  onDue(): boolean {
    if (!this.onReplica) this.onUnanswered(false);
    return !this.onReplica;
  }

  prefers(backend: Backend): boolean {
    return backend.state.settings.key === this.session.state.settings.key;
  }

  setUp({ state: backendState, conversation }: Backend, to: Recipient): void {
    const { settings } = this.session.state;
    backendState.beforeHandOver?.();
    backendState.lastClient = SOMEBODY;
    backendState.unnamed = undefined;
    if (!backendState.unlistedSettings && backendState.settings.key === settings.key) return;
    sendAll(
      conversation,
      [...committed(changeSettings(backendState, settings, backendState.unlistedSettings)), SYNC],
      to,
    );
  }

  send(backend: Backend, to: Recipient): boolean {
    const { client, analyst, service } = this.session;
    const { conversation, link } = backend;
    const { inbox } = client.link;
    const statement = this.request.plain?.statement;
    const shared = statement && heldShared(backend.state, statement, analyst.circumstances(undefined));
    if (this.overtaken || (statement !== undefined && shared === undefined)) return false;
    const held = this.onReplica ? undefined : this.session.transaction?.held;
    if (held !== undefined && performance.now() - held.at > MAX_HELD_MS) return false;
    this.sendLocals(backend);
    for (let at = inbox.start, end = at; at < inbox.start + this.request.size; at = end) {
      const type = inbox.buffer[at] as number;
      end = at + inbox.sizeAt(at);
      if (type === FromClient.Flush) continue;
      if (type === FromClient.Bind && shared !== undefined) writeBind(link, inbox.buffer, at, end, shared.bytes);
      else link.writeRange(inbox.buffer, at, end);
      conversation.expect(type, to);
    }
    this.sentAt = Math.max(client.activeAt, backend.usedAt);
    service.stats.assign(this.sentAt - client.activeAt);
    if (shared !== undefined) service.stats.binds++;
    return true;
  }

  onAnswer(reply: ByteList, backend: Backend, errorCode: string | undefined, notable: boolean, now: number): void {
    backend.state.unlistedSettings ||= this.overtaken;
    if (this.unset) {
      this.onUnanswered(false);
      return;
    }
    // An error about parameters would name pgweir's statement rather than the client's.
    if (errorCode === '08P01' || (errorCode !== undefined && this.onReplica && mayBeReplicasFault(errorCode))) {
      this.onUnanswered(false);
      return;
    }
    const { session } = this;
    const { client } = session;
    const { stats } = session.service;
    const unkept = notable ? HAS_NOTICE : reply.length > (this.keeper?.maxBytes ?? 0) ? TOO_LARGE : NO_ENTRY;
    if (!notable && (this.onReplica || this.keeper === undefined || !isUnwatchedStandby(session.service, backend)))
      this.keeper?.complete(reply.buffer, reply.length);
    else if (errorCode !== undefined) this.keeper?.onError?.(errorCode);
    else this.keeper?.end?.(unkept);
    if (errorCode === RESULT_TYPE_CHANGED) refuteAnswers(session.service.store.ledger);
    client.link.writeRange(reply.buffer, 0, reply.length);
    if (session.transaction === undefined) client.report(backend.conversation.reported);
    client.activeAt = now;
    stats.bytesSent += reply.length + 6;
    const by = this.onReplica ? 'replica' : 'primary';
    observe(
      session,
      this.request.shape,
      now - this.sentAt,
      by,
      true,
      this.notCached === NO_ENTRY ? unkept : this.notCached,
    );
    stats.transactionMs += now - this.sentAt;
    if (errorCode !== undefined) {
      // A function may have raised it over what another has committed.
      session.state.noteOrdered();
      session.failHeld();
    }
    const parsed = reply.buffer[0] === FromServer.ParseComplete;
    finishPlain(session, this.request, errorCode === undefined ? 'through' : parsed ? 'parsed' : 'nowhere');
    session.leaveBatch(true);
    if (session.transaction !== undefined) openIfDue(session, now);
  }

  onTerminated(error: ClientError): void {
    const { session } = this;
    if (this.onReplica && session.node !== undefined) endIfKilled(session, session.node, error);
    else session.close(error);
  }

  onUnanswered(mayJoin: boolean): void {
    const { current, progress } = this.session;
    current.note({ unanswered: progress.unanswered + (mayJoin ? 1 : 2) });
    this.session.leaveBatch(false);
  }

  private sendLocals({ conversation }: Backend): void {
    const replay = this.session.transaction?.locals?.replay;
    if (replay === undefined || replay.length === 0) return;
    sendAll(conversation, replay, {
      onReply: (type): void => {
        this.unset ||= type === FromServer.ErrorResponse;
      },
    });
  }
}
