/** What a session does when a node or a backend lets it down: whether its request can go elsewhere, unseen. */
import { WRONG_LINE } from '../../pool/wait-queue.ts';
import { type ClientError, ServerError } from '../../protocol/errors.ts';
import type { Node } from '../../router/node.ts';
import type { Lease } from '../lease.ts';
import type { Session } from '../session.ts';
import { waitForProbes } from './routing.ts';

/** How many backends may fail to take on the client's state before the client is told. */
const MAX_SET_UP_FAILURES = 3;
const READ_ONLY_TRANSACTION = '25006';
/** The node is restarting, shutting down or full; the error says nothing about the request. */
const NODES_OWN = /^(57P|53|08|40)/;

/** The backend is lost, or could not be given the client's state (`unsent`). True if the request is being sent again. */
export function recoverFromFailure(session: Session, lease: Lease, error: ClientError, unsent: boolean): boolean {
  const { dispatcher, service, node } = session;
  if (node !== undefined && !unsent) service.topology?.suspect(node);
  const trip = dispatcher.beginTrip();
  if (lease.replica !== undefined && dispatcher.errand.attempt?.holding) trip.failed.push(lease.replica);
  else if (!unsent || !lease.fresh || ++trip.setUpFailures >= MAX_SET_UP_FAILURES) return false;
  session.sendAgain(lease, `it failed a client's request: ${error.message}`);
  return true;
}

/** A replica answered with an error that was held back. */
export function recoverFromError(session: Session, lease: Lease, code: string): void {
  const { dispatcher, service } = session;
  const trip = dispatcher.beginTrip();
  const { request } = dispatcher.errand;
  if (lease.replica !== undefined && NODES_OWN.test(code)) trip.failed.push(lease.replica);
  else trip.primaryOnly = true;
  // In a read-only transaction the primary would refuse it too, so that teaches nothing.
  const own = lease.opening === undefined && !session.state.readOnlyByDefault && request?.traits.begin === undefined;
  if (code === READ_ONLY_TRANSACTION && own && request?.plain !== undefined) service.store.distrust(request.shape);
  session.sendAgain(lease, undefined);
}

/** No backend could be had on `node`. True if another node may do, now or after a failover. */
export function recoverFromRefusal(session: Session, node: Node | undefined, error: ClientError): boolean {
  const { topology } = session.service;
  if (error === WRONG_LINE) return true;
  if (topology === undefined || node === undefined) return false;
  topology.suspect(node);
  if (node !== topology.primary) session.dispatcher.beginTrip().failed.push(node);
  else if (error instanceof ServerError && !error.code.startsWith('57P')) return false;
  else waitForProbes(session, topology);
  return true;
}
