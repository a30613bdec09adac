/** A session as its stages see it. Nothing here can be assigned: each value changes only through its owner's methods. */

import type { Batch } from '../pool/batch.ts';
import type { Pool } from '../pool/pool.ts';
import type { ClientError } from '../protocol/errors.ts';
import type { Node } from '../router/node.ts';
import type { Analyst } from './analysis/analyst.ts';
import type { Progress } from './current-request.ts';
import type { Instance } from './instance.ts';
import type { BackendLease, LeaseOwner } from './lease.ts';
import type { Admitted, PendingLogin } from './pending-login.ts';
import type { Service } from './service.ts';
import type { Profile } from './state/profile.ts';
import type { HeldBegin } from './transaction/held-begin.ts';
import type { Transaction } from './transaction/transaction.ts';

export type Lease = Readonly<BackendLease<SessionContext>>;

export interface SessionContext extends LeaseOwner {
  readonly analyst: Analyst;
  readonly profile: Profile;
  readonly instance: Instance;
  readonly lease: Lease | undefined;
  /** With no lease, there is one only while its BEGIN is held. */
  readonly transaction: Transaction | undefined;
  readonly progress: Progress;
  /** The node that it has a backend on, or is waiting for one on. Undefined where there is no choice of nodes. */
  readonly node: Node | undefined;
  /** Work of pgweir's own that the client's next message waits for. */
  readonly task: Promise<void> | undefined;
  readonly pendingLogin: PendingLogin | undefined;
  readonly closed: boolean;
  readonly batch: BatchPlace | undefined;
  /** Its messages may be taken: it is in no line or batch, and waits for no task. */
  readonly ready: boolean;
  /** The transaction status that the client is to be told, when nothing is running. */
  readonly status: number;
  readonly inBlock: boolean;
  /** Takes no client message until `task` ends. Its failure ends the session. */
  perform(task: Promise<void>): void;
  /** Gets a backend of `pool`, after a slot of each of `shapes`. False if the client has to wait. */
  acquire(pool: Pool, node: Node | undefined, onReplica: boolean, shapes?: readonly string[]): boolean;
  joinBatch(place: BatchPlace, node: Node | undefined): void;
  leaveBatch(answered: boolean): void;
  /** Opens a transaction that has no backend yet. */
  begin(begin: HeldBegin): void;
  /** The client has been given an error while it had no backend. */
  failHeld(): void;
  /** Ends a transaction that has no backend. */
  endHeld(): void;
  /** Call between transactions. */
  leaveIfDismissed(): void;
  /** Fails the request at the head of the inbox. */
  refuseNext(error: ClientError): void;
  /** Resolves once the cancel has been passed on. */
  cancel(why?: ClientError): Promise<void>;
  /** Takes back the request that `lease` was running. Its backend is closed if `fault` says why. */
  sendAgain(lease: Lease, fault: string | undefined): void;
  /** Gives up the backend and its transaction, which `begin` will open again on the next. */
  reopenElsewhere(begin: HeldBegin | undefined, fault?: string): void;
  /** Gives back a backend that holds nothing of the client's. */
  release(now: number): void;
  /** Call with no backend. All that was worked out for the old backend user is dropped. */
  changeService(service: Service): void;
  /** The check of its login has passed, with the options that it had or with new ones. */
  completeLogin(renewed: Admitted | undefined): void;
  /** Ends the session, telling the client `why` if that is an error. */
  close(why: ClientError | string): void;
}

/** A client's place in a batch of reads. */
export interface BatchPlace {
  readonly pool: Pool;
  readonly batch: Batch;
  /** The client no longer wants the answer from there. */
  leave(): void;
  /** Its transaction must begin on the primary, so a read that is there runs again inside it. True if so. */
  onDue(): boolean;
}
