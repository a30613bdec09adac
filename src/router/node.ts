import type { Address } from '../pool/dial.ts';
import { Switch } from '../threads/share.ts';

/** `unknown` until the first probe has ended. */
export type Role = 'primary' | 'replica' | 'down' | 'unknown';

/** One server of a cluster, as the probes last found it. */
export class Node implements Address {
  role: Role = 'unknown';
  timeline = 0;
  /** The age of the oldest commit that it has not replayed. */
  lagMs = 0;
  /** It has replayed every write whose ledger stamp is at most this; -1 while that is not known. */
  caughtUpTo = -1;
  /** Why it is down, or why its position cannot be used; empty if nothing is wrong. */
  trouble = '';
  /** When its role last changed, by the wall clock. */
  changedAt: number = Date.now();
  private readonly takenOut: Switch;
  /** Requests that are running on it or waiting for it. */
  outstanding = 0;
  /** Requests routed to it as reads. */
  reads = 0;

  constructor(
    readonly host: string,
    readonly port: number,
    readonly weight: number,
  ) {
    this.takenOut = new Switch('detached', this.name);
  }

  /** An operator has taken it out, so it gets no new reads. */
  get detached(): boolean {
    return this.takenOut.on;
  }

  set detached(value: boolean) {
    this.takenOut.on = value;
  }

  get name(): string {
    return `${this.host}:${this.port}`;
  }
}
