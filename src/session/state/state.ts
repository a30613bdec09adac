import { nextStamp } from '../../catalog/ledger.ts';
import type { RowWrite } from '../../catalog/rows/changes.ts';
import { OwnWrites } from '../../catalog/rows/own-writes.ts';
import type { Backend } from '../../pool/backend.ts';
import type { SettingSet } from '../../pool/setting-set.ts';
import { SequenceValues } from './sequences.ts';
import { Statements } from './statements.ts';
import type { Subscription } from './subscription.ts';

/** Why a client keeps its backend between transactions. */
export type Pin =
  | 'advisory lock'
  | 'temporary object'
  | 'held cursor'
  | 'prepared statement'
  | 'privileged setting'
  | 'hidden state'
  | 'unread state'
  | 'sequence value';

const NO_NAMES: readonly string[] = [];
const NO_PINS: readonly Pin[] = [];

/** What is fixed at login. */
export interface SessionOptions {
  /** The settings of the startup packet, which RESET returns to. */
  readonly startup: SettingSet;
  /** The client moves between backends: false in session mode. */
  readonly portable: boolean;
  /** The effects of its statements are worked out. */
  readonly analysed: boolean;
  /** It came in by `read_only_port`. */
  readonly readOnly: boolean;
  /** It is in `admin_users`. */
  readonly admin: boolean;
  /** It is an admin or a superuser, and so may choose its own cost limits. */
  readonly privileged: boolean;
}

/** The part of a PostgreSQL session that belongs to the client, whichever backend serves it. */
export class SessionState implements SessionOptions {
  /** As of the last transaction's end. */
  settings: SettingSet;
  readonly statements: Statements = new Statements();
  pins: readonly Pin[] = NO_PINS;
  subscription: Subscription | undefined = undefined;
  /** The backend that served the client last. */
  lastBackend: Backend | undefined = undefined;
  /** The backend on which `currval` gives this client's values, unless another has used it since. */
  sequenceBackend: Backend | undefined = undefined;
  /** Undefined until it has advanced a sequence. */
  sequences: SequenceValues | undefined = undefined;
  /** The ledger's stamp for the client's last write. */
  lastWrite = 0;
  /** Undefined until it has written rows beside a cache. */
  ownWrites: Readonly<OwnWrites> | undefined = undefined;
  /** The database has put it after commits that may have been made at any time up to this stamp, so it must see those. */
  orderedAt = 0;
  /** The relations and types in its temporary schema. Undefined if they could not be listed. */
  temporaryNames: readonly string[] | undefined = NO_NAMES;
  /** Code that could not be followed may have given it settings that pgweir does not know of. */
  unlistedSettings = false;
  readonly startup: SettingSet;
  readonly portable: boolean;
  readonly analysed: boolean;
  readonly readOnly: boolean;
  readonly admin: boolean;
  readonly privileged: boolean;

  constructor(options: SessionOptions) {
    this.settings = this.startup = options.startup;
    this.portable = options.portable;
    this.analysed = options.analysed;
    this.readOnly = options.readOnly;
    this.admin = options.admin;
    this.privileged = options.privileged;
  }

  /** It came in by `read_only_port`, and has kept that port's default. */
  get readOnlyByDefault(): boolean {
    return this.readOnly && this.settings.values.get('default_transaction_read_only') === 'on';
  }

  /** Its plans may be unlike those of other clients with its settings. */
  get hasOwnObjects(): boolean {
    return this.pins.includes('temporary object') || this.pins.includes('unread state');
  }

  /** Whether `backend` has what client `id` left that cannot move, or else its settings. */
  suits(backend: Backend, id: number): boolean {
    const { lastBackend, sequenceBackend } = this;
    if (lastBackend?.state.unlistedSettings && lastBackend.state.lastClient === id) return backend === lastBackend;
    if (sequenceBackend?.state.sequenceClient === id) return backend === sequenceBackend;
    return backend.state.settings.key === this.settings.key;
  }

  /** Its transaction has ended, and left it these. */
  adoptSettings(settings: SettingSet): void {
    this.settings = settings;
  }

  loseTrackOfSettings(): void {
    this.unlistedSettings = true;
  }

  /** RESET ALL has been run for it, or it has moved to another backend. */
  regainTrackOfSettings(): void {
    this.unlistedSettings = false;
  }

  discardSequences(): void {
    this.sequences?.clear();
    this.sequenceBackend = undefined;
  }

  hasTemporary(any: boolean, names: readonly string[] | undefined): void {
    this.pin('temporary object', any);
    this.temporaryNames = names;
  }

  listenThrough(subscription: Subscription | undefined): void {
    this.subscription?.close();
    this.subscription = subscription;
  }

  /** With none, it has no claim on what it left on the last. */
  servedBy(backend: Backend | undefined): void {
    this.lastBackend = backend;
  }

  /** A sequence may be about to advance on `backend`, which has not `kept` the client's earlier values. */
  advanceSequenceOn(backend: Backend, kept: boolean): void {
    this.sequenceBackend = backend;
    if (!kept) this.sequences?.scatter();
  }

  trackSequences(): void {
    this.sequences ??= new SequenceValues();
  }

  noteWrite(stamp: number, rows: readonly RowWrite[]): void {
    this.lastWrite = stamp;
    if (rows.length > 0) this.ownWrites ??= new OwnWrites();
    for (const each of rows) this.ownWrites?.note(each, stamp);
  }

  noteOrdered(): void {
    this.orderedAt = nextStamp();
  }

  /** As DISCARD ALL does, but for prepared statements and pins. */
  discard(): void {
    this.listenThrough(undefined);
    this.settings = this.startup;
    this.unlistedSettings = false;
  }

  close(): void {
    this.subscription?.close();
    this.sequences?.clear();
  }

  pin(pin: Pin, holds: boolean): void {
    if ((this.pins.length > 0 && this.pins.includes(pin)) === holds) return;
    this.pins = holds ? [...this.pins, pin] : this.pins.filter((other): boolean => other !== pin);
  }
}
