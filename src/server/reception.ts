import type { Socket } from 'node:net';
import { AuthError } from '../auth/auth-error.ts';
import { tuneSocket } from '../pool/tune-socket.ts';
import { messageOf } from '../protocol/errors.ts';
import { Link } from '../protocol/link.ts';
import { ClosedError, LinkChannel } from '../protocol/link-channel.ts';
import { asClientError, refusals } from '../protocol/refusals.ts';
import { StrangerError } from '../protocol/startup.ts';
import { connectionLabel, type Endpoint, nextConnectionId } from '../telemetry/identity.ts';
import { log } from '../telemetry/log.ts';
import type { Clients } from './clients.ts';
import type { Directory } from './directory.ts';
import { readOpening } from './handshake.ts';
import { logIn } from './login.ts';

/** A connection that has not logged in yet. */
export interface Arrival {
  readonly id: number;
  readonly channel: LinkChannel;
  readonly peer: Endpoint;
  readonly since: number;
  /** For the log; it names the database and user once they are known. */
  label: string;
}

/** Connections that may be logging in at once, beyond `max_client_conn`. */
const SPARE_ARRIVALS = 1000;

/** Sees each new connection through to a session, a cancel, or a refusal. */
export class Reception {
  readonly arrivals: Set<Arrival> = new Set();
  /** New logins are refused, for a shutdown. */
  closing = false;

  constructor(
    readonly directory: Directory,
    readonly clients: Clients,
  ) {}

  accept(socket: Socket): void {
    const { settings } = this.directory.environment.config;
    const { remoteAddress, remotePort, localPort } = socket;
    const address = remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '') ?? 'unix';
    const peer: Endpoint = { address, port: remotePort ?? localPort ?? settings.listen_port };
    const id = nextConnectionId();
    const link = Link.accept(socket);
    if (remoteAddress !== undefined) tuneSocket(link.socket, settings);
    const label = connectionLabel('C', id, '(nodb)', '(nouser)', peer);
    const arrival: Arrival = { id, channel: new LinkChannel(link), peer, since: performance.now(), label };
    this.arrivals.add(arrival);
    if (this.arrivals.size > settings.max_client_conn + SPARE_ARRIVALS) this.refuseOldest();
    this.receive(arrival)
      .catch((error: unknown): void => this.refuse(arrival, error))
      .finally((): unknown => this.arrivals.delete(arrival));
  }

  tick(now: number): void {
    const { client_login_timeout: timeout } = this.directory.environment.config.settings;
    for (const arrival of this.arrivals) {
      if (timeout > 0 && now - arrival.since >= timeout) this.refuse(arrival, refusals.loginTimeout());
    }
  }

  /** Ends a login with one log line, and tells the client why if it speaks the protocol. */
  refuse(arrival: Arrival, cause: unknown): void {
    if (!this.arrivals.delete(arrival)) return;
    const { channel, label } = arrival;
    const { settings } = this.directory.environment.config;
    const reason = cause instanceof AuthError ? cause.reason : messageOf(cause);
    if (cause instanceof ClosedError) log.debug(`closing because: ${reason}`, { connection: label });
    else if (settings.log_pooler_errors || settings.log_disconnections)
      log.warn(`closing because: ${reason}`, { connection: label });
    if (!(cause instanceof StrangerError)) channel.write(asClientError(cause).encode('FATAL'));
    channel.abort(new ClosedError(reason));
    channel.link.close();
  }

  private async receive(arrival: Arrival): Promise<void> {
    const { channel, peer } = arrival;
    const opening = await readOpening(
      channel,
      peer.address === 'unix' ? undefined : this.directory.environment.clientTls,
    );
    if (opening.kind === 'startup') {
      await logIn(this, arrival, opening);
      return;
    }
    // The client takes the close to mean that its request has been acted on.
    await this.clients.withKey(opening.key)?.cancel();
    channel.link.close();
  }

  /** A flood of silent connections must not keep out a client that is ready to log in. */
  private refuseOldest(): void {
    const [oldest] = this.arrivals;
    if (oldest !== undefined) this.refuse(oldest, refusals.tooManyLogins());
  }
}
