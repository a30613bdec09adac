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
  let secret = config.secrets.get(request.user);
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
  return { secret: password ?? secret, scramKeys };
}

/** The system account of a client on the Unix socket. */
export function uidOf({ channel, peer }: Arrival): number | undefined {
  return peer.address === 'unix' ? peerCredentials(descriptorOf(channel.link.socket))?.uid : undefined;
}

/** A login without a password, by certificate say, must not take away the keys that an earlier one left. */
export function bestProof(known: Proof | undefined, latest: Proof): Proof {
  return known !== undefined && latest.scramKeys === undefined && latest.secret === known.secret ? known : latest;
}
