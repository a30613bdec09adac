import { Status } from '../../protocol/codes.ts';
import type { SessionContext } from '../context.ts';
import { MAX_HELD_MS } from '../transaction/held-begin.ts';

/** Begins a transaction on the primary once it can be put off no longer. A read-only one that may use a replica can. */
export function openIfDue(session: SessionContext, now: number): void {
  const { transaction, lease, client, service } = session;
  const { topology } = service;
  const begin = lease === undefined ? transaction?.held : lease.replica && lease.transaction.split;
  if (begin === undefined || begin.failed || begin.placement === 'replica' || now - begin.at < MAX_HELD_MS) return;
  if (session.batch?.onDue()) {
    // Its request has been decided anew, which may have changed all that was read above.
    openIfDue(session, now);
    return;
  }
  if (!session.ready || client.link.inbox.available > 0 || (topology !== undefined && !topology.primary)) return;
  if (lease !== undefined) {
    const { caughtUp, unsynced, status } = lease.conversation;
    if (!caughtUp || unsynced || status !== Status.InTransaction || !lease.transaction.movable) return;
    session.reopenElsewhere(lease.transaction.reopening);
  }
  if (session.acquire(service.primary, topology?.primary, false)) session.pump();
}
