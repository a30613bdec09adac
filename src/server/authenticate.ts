import { INVALID_AUTHORIZATION, refusal } from '../auth/auth-error.ts';
import { authenticateClient } from '../auth/client-login.ts';
import { descriptorOf } from '../protocol/raw-socket.ts';
import { peerCredentials } from '../protocol/socket-options.ts';
import type { Proof } from './account.ts';
import { lookUpSecret } from './auth-query.ts';
import type { Directory } from './directory.ts';
import type { Arrival } from './reception.ts';
import type { StartupRequest } from './startup-request.ts';

/** Has the client prove who it is, stopping short of AuthenticationOk. */
export async function authenticate(directory: Directory, arrival: Arrival, request: StartupRequest): Promise<Proof> {
  const { channel, peer } = arrival;
  const { config, policy } = directory.environment;
  const listed = config.secrets.get(request.user);
  let secret = listed;
  const { scramKeys, password } = await authenticateClient(channel, {
    ...request,
    address: peer.address === 'unix' ? undefined : peer.address,
    tls: channel.link.tls,
    peerUid: (): number | undefined => uidOf(arrival),
    policy,
    findSecret: async (): Promise<string | undefined> => {
      secret ??= await lookUpSecret(directory, request, arrival.label);
      return secret;
    },
  });
  if (directory.environment.config.secrets.get(request.user) !== listed)
    throw refusal(INVALID_AUTHORIZATION, 'authentication failed', request.user, 'the secret changed during the login');
  return { stored: secret, password, scramKeys };
}

/** The system account of a client on the Unix socket. */
export function uidOf({ channel, peer }: Arrival): number | undefined {
  return peer.address === 'unix' ? peerCredentials(descriptorOf(channel.link.socket))?.uid : undefined;
}

/** A login without a password, by certificate say, must not take away the keys that an earlier one left. */
export function bestProof(known: Proof | undefined, latest: Proof): Proof {
  const bare = latest.scramKeys === undefined && latest.password === undefined;
  return known !== undefined && bare && latest.stored === known.stored ? known : latest;
}
