import { FromClient, FromServer } from '../protocol/codes.ts';

/** The `type` of the later pieces of a long message. */
export const CONTINUED = 0;

/** Who gets a reply: a client, pgweir itself, or nobody. */
export interface Recipient {
  /**
   * One message, a run of whole DataRows, or the head of a long message whose rest follows as CONTINUED.
   * The bytes are valid only during the call.
   */
  onReply(type: number, buffer: Buffer, start: number, end: number): void;
}

export const NOBODY: Recipient = { onReply: (): void => {} };

/** `skipped`: the server ignored the message after an earlier error. `lost`: it closed first, so nobody knows. */
export type Outcome = 'done' | 'failed' | 'skipped' | 'lost';

/** Called exactly once, before the last message of the reply is delivered. */
export type Watcher = (outcome: Outcome) => void;

/** One message sent and not yet answered. */
export interface Owed {
  /** A FromClient code, or RESYNC. */
  sent: number;
  to: Recipient;
  watcher: Watcher | undefined;
}

/** A Sync that may yield more than one ReadyForQuery, followed by a Close that marks the end of them. */
export const RESYNC = 1;

export const Part = { Unexpected: 0, Middle: 1, Last: 2 } as const;

const RESULTS: readonly number[] = [
  FromServer.DataRow,
  FromServer.CopyInResponse,
  FromServer.CopyOutResponse,
  FromServer.CopyData,
  FromServer.CopyDone,
];
const RESULT_ENDS: readonly number[] = [FromServer.CommandComplete, FromServer.EmptyQueryResponse];
const { ErrorResponse, ReadyForQuery, RowDescription } = FromServer;

/** For each message: what may come in its reply, and what ends it. */
const GRAMMAR: readonly (readonly [number, readonly number[], readonly number[]])[] = [
  [FromClient.Parse, [], [FromServer.ParseComplete, ErrorResponse]],
  [FromClient.Bind, [], [FromServer.BindComplete, ErrorResponse]],
  [FromClient.Close, [], [FromServer.CloseComplete, ErrorResponse]],
  [FromClient.Describe, [FromServer.ParameterDescription], [RowDescription, FromServer.NoData, ErrorResponse]],
  [FromClient.Execute, RESULTS, [...RESULT_ENDS, FromServer.PortalSuspended, ErrorResponse]],
  [FromClient.Query, [...RESULTS, ...RESULT_ENDS, RowDescription, ErrorResponse], [ReadyForQuery]],
  [FromClient.FunctionCall, [FromServer.FunctionCallResponse, ErrorResponse], [ReadyForQuery]],
  [FromClient.Sync, [ErrorResponse], [ReadyForQuery]],
  [RESYNC, [ErrorResponse, ReadyForQuery], [FromServer.CloseComplete]],
];

const parts: Uint8Array = new Uint8Array(128 << 8);
for (const [sent, middle, last] of GRAMMAR) {
  for (const type of [...middle, FromServer.NoticeResponse]) parts[(sent << 8) | type] = Part.Middle;
  for (const type of last) parts[(sent << 8) | type] = Part.Last;
}

export function partOf(sent: number, type: number): number {
  return parts[(sent << 8) | type] as number;
}

/** A ring of reused entries. One that was shifted is valid until the next `push`. */
export class OwedQueue {
  length = 0;
  private ring: Owed[] = blankEntries(16);
  private first = 0;

  get head(): Owed | undefined {
    return this.length === 0 ? undefined : this.ring[this.first];
  }

  at(index: number): Owed {
    return this.ring[(this.first + index) & (this.ring.length - 1)] as Owed;
  }

  push(sent: number, to: Recipient, watcher: Watcher | undefined): void {
    if (this.length === this.ring.length) {
      this.ring = [...this.ring.slice(this.first), ...this.ring.slice(0, this.first), ...blankEntries(this.length)];
      this.first = 0;
    }
    const entry = this.at(this.length++);
    entry.sent = sent;
    entry.to = to;
    entry.watcher = watcher;
  }

  /** Removes the head and tells its watcher. */
  settle(outcome: Outcome): void {
    const entry = this.at(0);
    const { watcher } = entry;
    entry.to = NOBODY;
    entry.watcher = undefined;
    this.first = (this.first + 1) & (this.ring.length - 1);
    this.length--;
    watcher?.(outcome);
  }

  /** Removes the Syncs at the end of the queue, and says whether there were any. */
  dropTrailingSyncs(): boolean {
    const before = this.length;
    while (this.length > 1 && this.at(this.length - 1).sent === FromClient.Sync) this.length--;
    return this.length < before;
  }
}

function blankEntries(count: number): Owed[] {
  return Array.from({ length: count }, (): Owed => ({ sent: 0, to: NOBODY, watcher: undefined }));
}
