import { CONSOLE } from '../admin/command.ts';
import { accessOf, CONSOLE_GREETING, ConsoleSession } from '../admin/console.ts';
import { messageOf } from '../protocol/errors.ts';
import { ClosedError } from '../protocol/link-channel.ts';
import { asClientError, refusals } from '../protocol/refusals.ts';
import { AUTHENTICATION_OK } from '../protocol/server-messages.ts';
import { authenticate, uidOf } from './authenticate.ts';
import type { Arrival, Reception } from './reception.ts';
import type { StartupRequest } from './startup-request.ts';
import { logClose, newClient, welcome } from './welcome.ts';

/** Logs a client in to the console, which no limit on clients applies to. */
export async function openConsole(reception: Reception, arrival: Arrival, request: StartupRequest): Promise<void> {
  const { directory, clients, proxy } = reception;
  const { channel } = arrival;
  const uid = request.user === CONSOLE ? uidOf(arrival) : undefined;
  const owner = uid !== undefined && uid === process.getuid?.();
  if (!owner) {
    await authenticate(directory, arrival, request);
    if (accessOf(request.user, proxy.config.settings) === undefined) throw refusals.consoleNotAllowed();
  }
  if (request.replication !== 'none') throw refusals.consoleNotAllowed();
  if (!reception.arrivals.has(arrival)) throw refusals.loginTimeout();
  channel.write(AUTHENTICATION_OK);

  const client = newClient(reception, arrival, request);
  const session = new ConsoleSession(client, channel, proxy, owner);
  clients.add(session);
  proxy.traffic.console.logins++;
  const name = request.settings.values.get('application_name');
  welcome(client, name === undefined ? CONSOLE_GREETING : CONSOLE_GREETING.with('application_name', name));
  void session
    .run()
    .then(
      (): void => logClose(client, proxy.config.settings, 'client close request'),
      (cause: unknown): void => {
        const error = cause instanceof ClosedError ? undefined : asClientError(cause);
        logClose(client, proxy.config.settings, messageOf(cause), error);
        if (error !== undefined) channel.write(error.encode('FATAL'));
      },
    )
    .finally((): void => {
      clients.remove(session);
      channel.link.close();
    });
}
