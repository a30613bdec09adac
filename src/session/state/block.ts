import { Effect } from '../../catalog/effects.ts';
import { commandComplete } from '../../protocol/server-messages.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Begin, Traits } from '../analysis/traits.ts';

/** A BEGIN that the client has been told is done, and that its backend has yet to be sent. */
export interface Opening {
  readonly sql: string;
  readonly readOnly: boolean;
  readonly readCommitted: boolean;
  readonly repeatableRead: boolean;
  /** The client has had an error since, so the transaction must be aborted as soon as it exists. */
  readonly failed: boolean;
}

export function openingOf(begin: Begin, defaultIsolation: string, readOnlyByDefault: boolean, sql: string): Opening {
  const level = begin.isolation ?? defaultIsolation;
  const [readCommitted, repeatableRead] = [level.startsWith('read '), level === 'repeatable read'];
  return { sql, readOnly: begin.readOnly ?? readOnlyByDefault, readCommitted, repeatableRead, failed: false };
}

const BEGUN: Buffer = commandComplete('BEGIN');
const STARTED: Buffer = commandComplete('START TRANSACTION');

export function completionOf(shape: Shape): Buffer {
  return shape.text.startsWith('start') ? STARTED : BEGUN;
}

/** What is known of the transaction block that is open on a backend, counting statements that are still running. */
export class Block {
  open = false;
  /** At most one of these is true; neither while the level is not known. */
  readCommitted = false;
  private repeatableRead = false;
  /** It is known to have taken the one snapshot that all its statements use. */
  fixedSnapshot = false;
  /** Portals that are named, or may have rows left. */
  openPortals = 0;
  /** The planner cost charged to it. */
  spent = 0;
  /** Cost limits that it has set. */
  limits: Map<string, string> | undefined = undefined;
  private traceless = false;

  /** It is read-only, and has left nothing that a new BEGIN on another node would lack. */
  get movable(): boolean {
    return this.traceless && this.openPortals === 0;
  }

  /** A BEGIN that makes the same transaction again, while it is movable. */
  get reopening(): Opening {
    const sql = `BEGIN ISOLATION LEVEL ${this.readCommitted ? 'READ COMMITTED' : 'REPEATABLE READ'} READ ONLY`;
    return {
      sql,
      readOnly: true,
      readCommitted: this.readCommitted,
      repeatableRead: !this.readCommitted,
      failed: false,
    };
  }

  /** A BEGIN inside a block may change it, in ways that are not followed. */
  begin({ readOnly, readCommitted, repeatableRead }: Opening): void {
    this.readCommitted = readCommitted && !this.open;
    this.repeatableRead = repeatableRead && !this.open;
    this.traceless = readOnly && (this.readCommitted || this.repeatableRead);
    this.open = true;
  }

  /** Call for each text that runs, after `begin` if it starts with one. */
  run(traits: Traits, flags: number): void {
    if (traits.begin !== undefined && traits.single) return;
    this.fixedSnapshot ||= this.repeatableRead && traits.reads;
    this.traceless &&= this.readCommitted && traits.reads && (flags & (Effect.ReadsClock | Effect.NeedsPrimary)) === 0;
    if (traits.retunes || traits.mayLeaveBlock) this.readCommitted = this.repeatableRead = this.traceless = false;
    if (traits.mayLeaveBlock) this.open = this.fixedSnapshot = false;
    if (traits.mayLeaveBlock && traits.single) this.spent = 0;
  }
}
