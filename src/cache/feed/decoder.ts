import { ask } from '../../pool/ask.ts';
import { type Backend, NO_BORROWER } from '../../pool/backend.ts';
import { type Dial, type Line, SET_UP } from './line.ts';
import { Relay } from './relay.ts';
import { SLOT_PREFIX } from './roll-call.ts';
import { writeMark } from './rounds.ts';
import { TransactionReader } from './transactions.ts';
import { WalStream } from './wal-stream.ts';

/** The election's advisory lock: "pgweir" in ASCII, then 1. */
export const ELECTION_LOCK: bigint = 0x7067_7765_6972_0001n;

const REPLICATION: ReadonlyMap<string, string> = new Map([
  ['replication', 'database'],
  ['application_name', 'pgweir cache decoder'],
]);

/** Stands for election and, once elected, passes on what a temporary slot decodes. */
export class Decoder {
  private backend: Backend | undefined = undefined;
  private relay: Relay | undefined = undefined;
  private stopped = false;

  /**
   * After `onFailure` the line must be closed. Others know a decoder by its line, and only a new one tells them that
   * commits may have gone unheard.
   */
  constructor(
    private readonly line: Line,
    private readonly dial: Dial,
    private readonly onFailure: (error: unknown) => void,
  ) {}

  /** False if another holds the lock. Rejects, with the lock free again, if the server gives no slot. */
  async stand(): Promise<boolean> {
    const [[won] = []] = await this.line.ask(`SELECT pg_try_advisory_lock(${ELECTION_LOCK})`);
    if (won !== 't') return false;
    try {
      await this.start();
      return true;
    } catch (error) {
      this.backend?.close('the WAL cannot be decoded');
      await this.line.ask(`SELECT pg_advisory_unlock(${ELECTION_LOCK})`);
      throw error;
    }
  }

  stop(reason: string): void {
    this.stopped = true;
    this.relay?.stop();
    this.backend?.close(reason);
  }

  /** Resolves once the server has let go of the slot, which takes a cancel while that is still being made. */
  async ended(): Promise<void> {
    await this.backend?.ended();
  }

  private async start(): Promise<void> {
    const slot = `${SLOT_PREFIX}${this.line.pid}`;
    // A role that may not write marks could never show that it is up to date.
    await writeMark(this.line);
    const backend = await this.dial(REPLICATION);
    this.backend = backend;
    if (this.stopped) throw new Error('the feed has closed');
    await ask(backend, SET_UP);
    // This waits for the writing transactions that are open now, however long they take.
    await ask(backend, `CREATE_REPLICATION_SLOT ${slot} TEMPORARY LOGICAL test_decoding NOEXPORT_SNAPSHOT`);
    if (backend.closing) throw new Error('the replication connection has closed');

    const relay = new Relay(this.line, this.onFailure);
    const reader = new TransactionReader();
    this.relay = relay;
    backend.lendTo({ ...NO_BORROWER, onLost: this.onFailure });
    new WalStream(backend, slot, (text): void => {
      const transaction = reader.read(text);
      if (transaction !== undefined) relay.add(transaction);
    });
  }
}
