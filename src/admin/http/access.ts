/** Who may see the status page and the metrics. */
import type { IncomingHttpHeaders } from 'node:http';
import { keysIfCorrect } from '../../auth/scram-keys.ts';
import { md5Hash, parseSecret, sameSecret } from '../../auth/secret.ts';
import type { Config } from '../../config/config.ts';
import { isIpAddress, parseClientAddress } from '../../system/ip-address.ts';

export interface Visit {
  /** The address that the connection came from. */
  readonly peer: string | undefined;
  readonly headers: IncomingHttpHeaders;
}

export interface Site {
  /** As `http_listen` gives it. */
  readonly host: string | undefined;
  /** The address that it is bound to. */
  readonly address: string;
}

export type Admission = 'open' | 'password' | 'foreign host';

export interface Credentials {
  readonly user: string;
  readonly password: Buffer;
}

/** A request with one of these came through a proxy, so a loopback address says nothing of who made it. */
const RELAY_HEADERS: readonly string[] = ['forwarded', 'x-forwarded-for', 'x-forwarded-proto', 'x-real-ip', 'via'];

/** A web site can point its own name at 127.0.0.1, and then read the page from a visitor's browser. Host shows that. */
export function pageAdmission({ peer, headers }: Visit, site: Site): Admission {
  if (!isLoopback(peer) || RELAY_HEADERS.some((name): boolean => name in headers)) return 'password';
  return isOwnHost(headers.host, site) ? 'open' : 'foreign host';
}

/** Metrics hold no query text, and are for whoever can reach the port; on a loopback address, no web site should. */
export function metricsAdmission(visit: Visit, site: Site): Admission {
  return isLoopback(site.address) && !isOwnHost(visit.headers.host, site) ? 'foreign host' : 'open';
}

function isLoopback(address: string | undefined): boolean {
  return address !== undefined && isIpAddress(address) && parseClientAddress(address).range() === 'loopback';
}

/** Browsers always send Host, so a request without one is not from a web site. */
function isOwnHost(header: string | undefined, site: Site): boolean {
  if (header === undefined) return true;
  const [, bracketed, name = bracketed] = /^(?:\[([^\]]+)\]|([^:]+))(?::\d+)?$/.exec(header.toLowerCase()) ?? [];
  return name !== undefined && (name === 'localhost' || name === site.host?.toLowerCase() || isLoopback(name));
}

/** Reads the Authorization header of HTTP Basic. */
export function credentialsIn(header: string | undefined): Credentials | undefined {
  const pair = Buffer.from(/^basic +(\S+)$/i.exec(header ?? '')?.[1] ?? '', 'base64');
  const colon = pair.indexOf(':');
  return colon < 0 ? undefined : { user: pair.toString('utf8', 0, colon), password: pair.subarray(colon + 1) };
}

/** Whatever `auth_type` is, it takes a listed user with a password in `auth_file`. */
export async function isStatsUser({ user, password }: Credentials, { settings, secrets }: Config): Promise<boolean> {
  if (!settings.stats_users.includes(user) && !settings.admin_users.includes(user)) return false;
  const secret = password.length === 0 ? undefined : parseSecret(secrets.get(user));
  switch (secret?.kind) {
    case 'plain':
      return sameSecret(password, secret.password);
    case 'md5':
      return sameSecret(md5Hash(password, user), secret.hash);
    case 'scram':
      return (await keysIfCorrect(password, secret.verifier)) !== undefined;
    default:
      return false;
  }
}
