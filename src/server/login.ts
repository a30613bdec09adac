/** From a StartupMessage to a running session. */
import { authenticateClient } from '../auth/client-login.ts';
import type { SettingSet } from '../pool/setting-set.ts';
import { Status } from '../protocol/codes.ts';
import type { ClientError } from '../protocol/errors.ts';
import { descriptorOf } from '../protocol/raw-socket.ts';
import { refusals } from '../protocol/refusals.ts';
import { AUTHENTICATION_OK, backendKeyData, negotiateProtocolVersion } from '../protocol/server-messages.ts';
import { peerCredentials } from '../protocol/socket-options.ts';
import { type StartupMessage, VERSION_3_2 } from '../protocol/startup.ts';
import { Client } from '../session/client.ts';
import { greetingFor } from '../session/greeting.ts';
import { Session } from '../session/session.ts';
import { SessionState } from '../session/state.ts';
import { connectionLabel } from '../telemetry/identity.ts';
import { log } from '../telemetry/log.ts';
import type { Proof } from './account.ts';
import type { ClientService } from './client-service.ts';
import type { Arrival, Reception } from './reception.ts';
import { readRequest, type StartupRequest } from './startup-request.ts';

export async function logIn(reception: Reception, arrival: Arrival, startup: StartupMessage): Promise<void> {
  const { directory } = reception;
  const { channel, peer } = arrival;
  const { config, clientTls } = directory.environment;
  if (startup.version > VERSION_3_2 || startup.protocolOptions.length > 0) {
    channel.write(negotiateProtocolVersion(Math.min(startup.version, VERSION_3_2), startup.protocolOptions));
  }
  const request = readRequest(startup, peer, config.settings);
  arrival.label = connectionLabel('C', arrival.id, request.database, request.user, peer);
  if (clientTls?.required && channel.link.tls === undefined && peer.address !== 'unix') throw refusals.tlsRequired();
  if (reception.closing) throw refusals.shuttingDown();
  if (config.settings.log_connections) {
    log.info(`login attempt: db=${request.database} user=${request.user}`, { connection: arrival.label });
  }

  const proof = await authenticate(reception, arrival, request);
  channel.write(AUTHENTICATION_OK);
  const service = admit(reception, request);
  if (service.account.user.name === request.user) service.account.proof = proof;
  service.count(1);
  try {
    const greeting = await greetingFor(service, service.primary, request.settings);
    if (reception.closing) throw refusals.shuttingDown();
    if (!reception.arrivals.has(arrival)) throw refusals.loginTimeout();
    openSession(reception, arrival, request, service, greeting, startup.version >= VERSION_3_2);
  } catch (error) {
    service.count(-1);
    throw error;
  }
}

async function authenticate(
  { directory }: Reception,
  { channel, peer }: Arrival,
  request: StartupRequest,
): Promise<Proof> {
  const { config, policy } = directory.environment;
  const secret = config.secrets.get(request.user);
  const { scramKeys, password } = await authenticateClient(channel, {
    ...request,
    address: peer.address === 'unix' ? undefined : peer.address,
    tls: channel.link.tls,
    peerUid: (): number | undefined => peerCredentials(descriptorOf(channel.link.socket))?.uid,
    policy,
    findSecret: async (): Promise<string | undefined> => secret,
  });
  return { secret: password ?? secret, scramKeys };
}

/** Only a client that has logged in learns whether a database exists, or how busy it is. */
function admit({ directory, clients }: Reception, request: StartupRequest): ClientService {
  const database = directory.database(request.database);
  if (database === undefined) throw refusals.noSuchDatabase(request.database);
  if (database.disabled) throw refusals.databaseDisabled(request.database);
  const service = directory.service(database, request.user);
  const {
    max_client_conn: total,
    max_db_client_connections: perDatabase,
    max_user_client_connections: perUser,
  } = service.settings;
  if (clients.size >= total) throw refusals.tooManyClients();
  if (perDatabase > 0 && database.clients >= perDatabase) throw refusals.clientQuota('max_db_client_connections');
  if (perUser > 0 && service.user.clients >= perUser) throw refusals.clientQuota('max_user_client_connections');
  return service;
}

function openSession(
  { clients }: Reception,
  { id, label, peer, channel }: Arrival,
  { user, database, settings }: StartupRequest,
  service: ClientService,
  greeting: SettingSet,
  longKey: boolean,
): void {
  if (clients.size >= service.settings.max_client_conn) throw refusals.tooManyClients();
  const cancelKey = clients.newKey(longKey ? 'long' : 'short');
  const client = new Client(channel.link, { id, label, user, database, peer, cancelKey });
  const portable = service.settings.pool_mode !== 'session';
  const state = new SessionState(settings, portable, portable || service.store.watched);
  const session = new Session(client, state, service, (_, reason, error): void => {
    clients.remove(session);
    service.count(-1);
    logClose(session, reason, error);
  });
  clients.add(session);
  service.stats.logins++;
  client.report(greeting);
  channel.write(backendKeyData(cancelKey));
  client.ready(Status.Idle);
  session.start();
}

function logClose({ client, service }: Session, reason: string, error: ClientError | undefined): void {
  const line = `closing because: ${reason} (age=${Math.floor((performance.now() - client.connectedAt) / 1000)}s)`;
  const fields = { connection: client.identity.label };
  if (error !== undefined && service.settings.log_pooler_errors) log.warn(line, fields);
  else if (service.settings.log_disconnections) log.info(line, fields);
}
