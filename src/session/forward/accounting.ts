/** Code that could not be followed counts as what its backend says it did, which is asked just before the commit. */

import { Effect, type Effects } from '../../catalog/effects.ts';
import { Answer, script, sendAll } from '../../pool/ask.ts';
import { NOBODY, type Recipient } from '../../pool/owed.ts';
import { ByteList } from '../../protocol/buffers.ts';
import { FLUSH, query, SYNC } from '../../protocol/client-messages.ts';
import { FromServer, Status } from '../../protocol/codes.ts';
import type { Row } from '../../protocol/server-messages.ts';
import type { Traits } from '../../sql/traits.ts';
import { type StatementInfo, Step } from '../analysis/statement-info.ts';
import type { Lease } from '../context.ts';
import { COUNTS_SQL, REPORT_SQL, readCounts, readReport } from '../transaction/write-report.ts';

const BEGIN: Buffer = query('BEGIN');
const COMMIT: Buffer = query('COMMIT');
const ROLLBACK: Buffer = query('ROLLBACK');
const COUNTS: readonly Buffer[] = script(COUNTS_SQL);
const REPORT: readonly Buffer[] = script(REPORT_SQL);
const INSUFFICIENT_PRIVILEGE = '42501';

/** Whether the backend can be asked about a statement, so that it need not count as a write to everything. */
export function canAccountFor({ session, replica, backend, transaction }: Lease, { flags }: Effects): boolean {
  if ((flags & Effect.Accountable) === 0 || replica?.role === 'replica') return false;
  const { service, profile } = session;
  // The question that goes first would take the transaction's one snapshot before a LOCK has been granted.
  const readCommitted = transaction.open ? transaction.readCommitted : profile.isolation === 'read committed';
  if (flags & Effect.Locks && backend.state.wroteCatalogs && !readCommitted) return false;
  return service.defaults?.reportsWrites === true && !service.store.reportsRefused;
}

/** Call in the transaction, before a statement that is to be accounted for. Errors go to `to`. */
export function takeBaseline(lease: Lease, to: Recipient = lease.prelude): void {
  const { transaction, backend, conversation } = lease;
  if (transaction.effects.unaccounted || !backend.state.wroteCatalogs || conversation.status === Status.Failed) return;
  askAbout(lease, COUNTS, to, (row): void => {
    transaction.effects.setBaseline(readCounts(row));
  });
}

/** Has the backend asked first, if the Query or Bind of a statement may commit what is unaccounted. False if it must wait. */
export function accountFirst(lease: Lease, { traits, effects: own, steps }: StatementInfo, simple: boolean): boolean {
  const { effects } = lease.transaction;
  // Whether a Query will commit can be told only from the answers to all that went before.
  if (simple && (effects.unaccounted || steps & Step.Account) && !lease.inGroup) {
    if (!lease.drained()) return false;
    if (lease.conversation.status !== Status.Idle) effects.enterBlock();
  }
  // A bound statement that needs a transaction of its own may commit what came before it in its group.
  const commits = simple ? traits.mayCommit || !effects.insideBlock : !own.contained && !effects.insideBlock;
  return !effects.unaccounted || !commits || accountBefore(lease, traits);
}

/** Call before a statement that may commit while code is unaccounted. False if that statement must wait. */
export function accountBefore(lease: Lease, traits: Traits): boolean {
  if (!lease.drained()) return false;
  if (lease.conversation.skipping || lease.conversation.copyingIn) return true;
  if (lease.conversation.status !== Status.Failed) {
    askForReport(lease, lease.prelude);
    return lease.holdNextMessage();
  }
  // Only a savepoint can bring a failed transaction back.
  if (!traits.single || lease.inGroup)
    lease.transaction.effects.assumeWorst('a failed transaction could not be asked what it wrote');
  else lease.transaction.effects.undo();
  return true;
}

/** The same before a Sync that ends an implicit transaction. */
export function accountBeforeSync(lease: Lease): boolean {
  const { conversation } = lease;
  if (!lease.drained()) return false;
  if (conversation.skipping || conversation.copyingIn) return true;
  askForReport(lease, lease.prelude);
  return lease.holdNextMessage();
}

function askForReport(lease: Lease, to: Recipient): void {
  const { transaction, backend } = lease;
  const { store } = transaction.effects;
  // Without a cache or a replica, nothing hangs on which tables were written.
  askAbout(lease, store.watched ? REPORT : COUNTS, to, (row): void => {
    const report = readReport(row, transaction.effects.baseline);
    backend.state.wroteCatalogs = report.counts.some((count): boolean => count > 0);
    transaction.effects.account(report, store.watched);
    if (!transaction.effects.insideBlock) transaction.effects.commit();
  });
}

function askAbout(lease: Lease, messages: readonly Buffer[], to: Recipient, onRow: (row: Row) => void): void {
  const answer = new Answer();
  const reader: Recipient = {
    onReply: (type, buffer, start, end): void => {
      answer.onReply(type, buffer, start, end);
      if (type !== FromServer.ErrorResponse) return;
      if (answer.error?.code === INSUFFICIENT_PRIVILEGE) lease.transaction.effects.store.reportsRefused = true;
      to.onReply(type, buffer, start, end);
    },
  };
  sendAll(lease.conversation, messages, reader, (outcome): void => {
    const [row] = answer.takeRows();
    if (outcome === 'done' && row !== undefined && !lease.ended) onRow(row);
  });
}

/**
 * A simple query commits by itself, so it is put in a transaction block that the client does not see. As PostgreSQL does,
 * this gives the last CommandComplete only once the commit has succeeded.
 */
export class HiddenBlock implements Recipient {
  private readonly completion: ByteList = new ByteList();

  /** Call just before the query is sent, on a backend with no transaction. */
  constructor(
    private readonly lease: Lease,
    private readonly to: Recipient,
  ) {
    lease.holdNextGroup();
    lease.conversation.send(BEGIN, NOBODY);
    // A Query, so that whatever becomes of it, the server does not skip the client's.
    if (lease.backend.state.wroteCatalogs) {
      const answer = new Answer();
      lease.conversation.send(query(COUNTS_SQL), answer, (): void => {
        const [row] = answer.takeRows();
        if (row !== undefined) lease.transaction.effects.setBaseline(readCounts(row));
      });
    }
    lease.transaction.effects.enterBlock();
  }

  /**
   * Call just after the query is sent. While a slow client holds its replies up, the server must not take the block for
   * idle. Any message stops that timer, and only a ReadyForQuery starts it.
   */
  keepBusy(): void {
    this.lease.conversation.link.write(FLUSH);
  }

  onReply(type: number, buffer: Buffer, start: number, end: number): void {
    if (type === FromServer.ReadyForQuery) {
      this.finish(buffer, start, end);
      return;
    }
    this.passCompletion();
    if (type === FromServer.CommandComplete) this.completion.append(buffer, start, end);
    else this.to.onReply(type, buffer, start, end);
  }

  private finish(buffer: Buffer, start: number, end: number): void {
    const { lease } = this;
    const { conversation, transaction } = lease;
    if (lease.ended) return;
    if (conversation.status === Status.Idle) {
      transaction.effects.assumeWorst('a cancel hit the BEGIN that pgweir had put before it');
      transaction.effects.commit();
      this.passCompletion();
      this.to.onReply(FromServer.ReadyForQuery, buffer, start, end);
    } else if (conversation.status === Status.Failed) {
      transaction.effects.undo();
      this.end(ROLLBACK);
    } else {
      askForReport(lease, this.to);
      conversation.send(SYNC, NOBODY, (outcome): void => {
        if (outcome !== 'done' || lease.ended) return;
        const failed = conversation.status === Status.Failed;
        if (failed) this.completion.clear();
        if (failed) transaction.effects.undo();
        else transaction.effects.commit();
        this.end(failed ? ROLLBACK : COMMIT);
      });
      this.keepBusy();
    }
  }

  private end(statement: Buffer): void {
    this.lease.conversation.send(statement, {
      onReply: (type, buffer, start, end): void => {
        if (type === FromServer.ErrorResponse) this.completion.clear();
        if (type === FromServer.CommandComplete) this.passCompletion();
        else this.to.onReply(type, buffer, start, end);
      },
    });
  }

  private passCompletion(): void {
    const { completion } = this;
    if (completion.length > 0) this.to.onReply(FromServer.CommandComplete, completion.buffer, 0, completion.length);
    completion.clear();
  }
}
