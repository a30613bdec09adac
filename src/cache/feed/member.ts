import type { Backend } from '../../pool/backend.ts';
import { Batcher } from './batcher.ts';
import { Change, Changes } from './changes.ts';
import { Decoder } from './decoder.ts';
import { Election } from './election.ts';
import { type Dial, Line, type LineHandler, SILENCE_MS } from './line.ts';
import type { Message } from './messages.ts';
import { Roster } from './roll-call.ts';
import { Rounds } from './rounds.ts';

const ROLL_CALL_MS = 500;
const BEAT_MS = 1000;

export interface Standing {
  readonly mode: 'wal' | 'notify';
  /** Every write that the mode covers is being heard. */
  readonly live: boolean;
  /** Why this instance cannot decode. */
  readonly obstacle: string | undefined;
}

export interface MemberHandler {
  onChanges(changes: Changes): void;
  onStanding(standing: Standing): void;
  /** Called once, unless the member is closed first. */
  onLost(error: unknown): void;
}

/** An instance's place among those that follow one database, for the life of one connection. */
export class Member implements LineHandler {
  readonly line: Line;
  readonly rounds: Rounds;
  private readonly roster: Roster;
  readonly decoder: Decoder;
  private readonly election: Election;
  private readonly caller: Batcher = new Batcher(ROLL_CALL_MS, (): Promise<void> => this.callRoll().catch(this.onLost));
  private readonly beater: Batcher = new Batcher(BEAT_MS, (): Promise<void> => this.beat().catch(this.onLost));
  /** Undefined before the first roll call. */
  private mode: Standing['mode'] | undefined = undefined;
  /** A pooler in front of the server may accept LISTEN and deliver nothing. */
  private hearsItself = false;
  /** The only sender whose word can make this member live. */
  private decoderPid: number | undefined = undefined;
  /** Runs while the decoder is known to be up to date. */
  private trust: NodeJS.Timeout | undefined = undefined;
  private closed = false;

  constructor(
    backend: Backend,
    private readonly follow: 'auto' | 'wal' | 'notify',
    dial: Dial,
    private readonly handler: MemberHandler,
  ) {
    this.line = new Line(backend, this);
    this.rounds = new Rounds(this.line);
    this.roster = new Roster(this.line, (): void => this.onVanished());
    this.decoder = new Decoder(this.line, dial, this.onLost);
    this.election = new Election(this.decoder, (): void => this.caller.now());
    // Sent together, so that whatever else is said on this line comes after the greeting.
    const joined = Promise.all([this.line.listen(), this.roster.prepare(), this.line.say({ kind: 'hello' })]);
    joined.then((): void => this.caller.now(), this.onLost);
  }

  close(reason: string): void {
    this.closed = true;
    this.caller.stop();
    this.beater.stop();
    clearTimeout(this.trust);
    this.rounds.abandon();
    this.decoder.stop(reason);
    this.line.close(reason);
  }

  onMessage(sender: number, message: Message): void {
    const own = sender === this.line.pid;
    switch (message.kind) {
      case 'hello':
      case 'bye':
        this.hearsItself ||= own;
        this.roster.hear(sender, message.kind);
        if (sender === this.decoderPid && message.kind === 'bye') this.distrust();
        break;
      case 'wrote':
      case 'decoded':
        if (!own || message.kind === 'decoded') this.handler.onChanges(message.changes);
        break;
      case 'passed':
        if (sender === this.decoderPid) this.rounds.pass(message.marks);
        break;
      case 'beat':
        if (sender === this.decoderPid) this.renewTrust();
    }
  }

  readonly onLost = (error: unknown): void => {
    if (this.closed) return;
    this.close('the cache feed broke');
    this.handler.onLost(error);
  };

  private async callRoll(): Promise<void> {
    const wasElected = this.election.state === 'elected';
    const roll = await this.roster.call();
    if (this.closed) return;
    if (wasElected && roll.decoder === undefined) throw new Error('the slot cannot be traced to this instance');
    if (this.follow !== 'notify') {
      this.election.consider(roll);
      if (roll.decoder !== this.decoderPid) this.adopt(roll.decoder);
      if (this.election.state === 'elected' && this.trust === undefined) this.beater.now();
    }
    this.mode = this.follow !== 'auto' ? this.follow : this.election.promising ? 'wal' : 'notify';
    this.report();
    this.caller.soon();
  }

  /** A round of its own spares a newcomer the wait for the next beat. */
  private adopt(pid: number | undefined): void {
    this.decoderPid = pid;
    this.distrust();
    if (pid === undefined || pid === this.line.pid) return;
    void this.rounds.run().then((passed): void => {
      if (passed && this.decoderPid === pid) this.renewTrust();
    });
  }

  /** A decoder that has fallen behind fails its rounds, and so falls silent. */
  private async beat(): Promise<void> {
    if (await this.rounds.run()) await this.line.say({ kind: 'beat' });
    this.beater.soon();
  }

  private renewTrust(): void {
    clearTimeout(this.trust);
    this.trust = setTimeout((): void => this.distrust(), SILENCE_MS).unref();
    this.report();
  }

  private distrust(): void {
    clearTimeout(this.trust);
    this.trust = undefined;
    this.rounds.abandon();
    this.report();
  }

  /** Its last writes are in the WAL, but nowhere else. */
  private onVanished(): void {
    if (this.mode === 'wal') return;
    const changes = new Changes();
    changes.flags = Change.Anything | Change.Catalog;
    this.handler.onChanges(changes);
  }

  private report(): void {
    const { mode } = this;
    if (this.closed || mode === undefined) return;
    const live = this.hearsItself && (mode === 'notify' || this.trust !== undefined);
    this.handler.onStanding({ mode, live, obstacle: this.election.obstacle });
  }
}
