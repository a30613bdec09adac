import type { Backend } from '../pool/backend.ts';
import type { SettingSet } from '../pool/setting-set.ts';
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

const NO_PINS: readonly Pin[] = [];

/** The part of a PostgreSQL session that belongs to the client, whichever backend serves it. */
export class SessionState {
  /** As of the last transaction's end. */
  settings: SettingSet;
  readonly statements: Statements = new Statements();
  pins: readonly Pin[] = NO_PINS;
  subscription: Subscription | undefined = undefined;
  /** The backend that served the client last. */
  lastBackend: Backend | undefined = undefined;
  /** The backend on which `currval` gives this client's values, unless another has used it since. */
  sequenceBackend: Backend | undefined = undefined;
  /** The ledger's stamp for the client's last write. */
  lastWrite = 0;

  /**
   * @param startup the settings of the startup packet, which RESET returns to
   * @param portable whether the client moves between backends: false in session mode
   * @param analysed whether the effects of its statements are worked out
   */
  constructor(
    readonly startup: SettingSet,
    readonly portable: boolean,
    readonly analysed: boolean,
  ) {
    this.settings = startup;
  }

  pin(pin: Pin, holds: boolean): void {
    if (this.pins.includes(pin) === holds) return;
    this.pins = holds ? [...this.pins, pin] : this.pins.filter((other): boolean => other !== pin);
  }
}
