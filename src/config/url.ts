/** A whole configuration from one libpq connection URL. No message repeats the URL, which holds a password. */

import { userInfo } from 'node:os';
import { POSTGRES_PORT, splitAddress } from './addresses.ts';
import type { ConfigSource, DatabaseEntry } from './config.ts';
import { databaseEntry } from './entries.ts';
import { DATABASE_KEYS } from './entry-keys.ts';
import type { Findings } from './findings.ts';
import type { Assignment } from './ini.ts';
import { ValueError } from './kinds.ts';
import { didYouMean } from './nearest.ts';
import { readPairs } from './pairs.ts';
import { isSettingName, SETTING_NAMES } from './settings.ts';

export interface UrlConfig {
  readonly settings: readonly Assignment[];
  readonly database: DatabaseEntry;
  readonly user: string;
  readonly password: string;
}

/** WHATWG's parser cannot be used: libpq allows several hosts, and none. */
const CONNECTION_URL = /^postgres(?:ql)?:\/\/(?:([^:/?]*)(?::([^/?]*))?@)?([^/?@]*)(?:\/([^?@]*))?(?:\?(.*))?$/i;

const SETTING_FOR_PARAMETER: ReadonlyMap<string, string> = new Map([
  ['sslmode', 'server_tls_sslmode'],
  ['sslrootcert', 'server_tls_ca_file'],
  ['sslcert', 'server_tls_cert_file'],
  ['sslkey', 'server_tls_key_file'],
  ['connect_timeout', 'server_connect_timeout'],
]);

/** Parameters that ask for a protection which pgweir cannot give. */
const SECURITY_PARAMETER =
  /^(ssl(crl|crldir|password)|ssl_min_protocol_version|require_auth|requirepeer)=|^gssencmode=require$/;

export function isUrl(argument: string): boolean {
  return /^[a-z][\w+:.-]+:\/\//i.test(argument);
}

/** Undefined after a problem that leaves nothing to go on. `place` names the URL in messages. */
export function readUrl(
  url: string,
  place: string,
  env: ConfigSource['env'],
  findings: Findings,
): UrlConfig | undefined {
  const parameters = findings.attempt(place, () => splitUrl(url));
  if (!parameters) return undefined;
  const take = (name: string): string | undefined => {
    const value = parameters.get(name);
    parameters.delete(name);
    return value;
  };
  const user = take('user') ?? env.PGUSER ?? userInfo().username;
  const password = take('password') ?? env.PGPASSWORD ?? '';
  // The entry is `*`, so a client gets whichever database it names, the URL's among them.
  take('dbname');
  resolveTls(parameters, env, place, findings);

  const settings = Object.entries({
    pool_mode: 'transaction',
    listen_addr: '127.0.0.1',
    unix_socket_dir: '',
    auth_type: password === '' ? 'trust' : 'scram-sha-256',
  }).map(([key, value]): Assignment => ({ key, value, place }));
  const pairs: Assignment[] = [];
  for (const [name, value] of parameters) {
    const key = SETTING_FOR_PARAMETER.get(name) ?? name;
    if (isSettingName(key)) settings.push({ key, value, place });
    else if (Object.hasOwn(DATABASE_KEYS, key)) pairs.push({ key, value, place });
    else if (SECURITY_PARAMETER.test(`${key}=${value}`))
      findings.problem(place, `${key} cannot be honoured, and affects security`);
    else
      findings.notice(
        place,
        `the parameter ${key} is ignored${didYouMean(key, [...SETTING_FOR_PARAMETER.keys(), ...Object.keys(DATABASE_KEYS), ...SETTING_NAMES])}`,
      );
  }
  return {
    settings,
    database: databaseEntry('*', readPairs(pairs, DATABASE_KEYS, findings), place, findings),
    user,
    password,
  };
}

/** Every part of the URL under its libpq keyword. Empty parts are left out. */
function splitUrl(url: string): Map<string, string> {
  const match = CONNECTION_URL.exec(url.trim().replace(/^(["'])(.*)\1$/, '$2'));
  const [, user = '', password = '', authority = '', dbname = '', query = ''] = match ?? [];
  // An unencoded `?` or `/` in a password pushes the rest of it into the host and the query.
  if (
    !match ||
    /(^|&)[^=&]*@/.test(query) ||
    !authority.split(',').every((part) => /^(\[.*\]|[^:]*)(:\d*)?$/.test(part))
  ) {
    throw new ValueError(
      'expected postgres://user:password@host:port/database; percent-encode any / ? @ or % in the password',
    );
  }
  const parameters = new Map(Object.entries({ user, password, dbname }).map(([name, part]) => [name, decode(part)]));
  const addresses = authority
    .split(',')
    .map((part) =>
      /^(:|$)/.test(part)
        ? { host: '', port: Number(part.slice(1)) || undefined }
        : splitAddress(decode(part.replace(/:$/, ''))),
    );
  const ports = new Set(addresses.map(({ port }) => port ?? POSTGRES_PORT));
  if (ports.size > 1)
    throw new ValueError('the hosts must share one port; list the other nodes as ?replicas=host:port');
  parameters.set('host', addresses.map(({ host }) => host).join(','));
  parameters.set('port', [...ports].join());
  for (const pair of query.split('&')) {
    const [name = '', ...value] = pair.split('=');
    parameters.set(decode(name).toLowerCase(), decode(value.join('=')));
  }
  const given = new Map([...parameters].filter(([, value]) => value !== ''));
  if (!given.has('host')) given.set('host', 'localhost');
  return given;
}

function decode(part: string): string {
  try {
    return decodeURIComponent(part);
  } catch {
    throw new ValueError('a % is not followed by two hex digits; write a % itself as %25');
  }
}

/** Leaves in `sslmode` a mode at least as strict as the one that libpq would use for these parameters. */
function resolveTls(
  parameters: Map<string, string>,
  env: ConfigSource['env'],
  place: string,
  findings: Findings,
): void {
  const roots = parameters.get('sslrootcert');
  const wantsTls = /^(true|1)$/.test(parameters.get('ssl') ?? '');
  let mode = (parameters.get('sslmode') ?? (wantsTls ? 'require' : env.PGSSLMODE))?.toLowerCase();
  if (mode === 'no-verify') mode = 'require';
  else if (mode === 'require' && roots) mode = 'verify-ca';
  if (roots === 'system') {
    mode = 'verify-full';
    parameters.delete('sslrootcert');
  }
  if (parameters.get('channel_binding') === 'require') {
    mode = 'verify-full';
    findings.notice(
      place,
      'channel_binding=require is met by sslmode=verify-full, which also proves who the server is',
    );
  }
  if (mode) parameters.set('sslmode', mode);
  parameters.delete('ssl');
  parameters.delete('channel_binding');
}
