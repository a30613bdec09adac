/** Turns the `client_tls_*` or `server_tls_*` settings into OpenSSL's. */

import { constants, X509Certificate } from 'node:crypto';
import {
  createSecureContext,
  DEFAULT_CIPHERS,
  getCiphers,
  type SecureContext,
  type SecureContextOptions,
  type SecureVersion,
} from 'node:tls';
import { readFileBytes } from '../config/file-reads.ts';
import type { Settings } from '../config/settings.ts';
import { messageOf } from '../protocol/errors.ts';
import { fileErrorText } from './file-error.ts';

export type Side = 'client' | 'server';

export class TlsSetupError extends Error {
  constructor(why: string) {
    super(`TLS setup failed: ${why}`);
  }
}

const VERSIONS: readonly SecureVersion[] = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];
const SECURE_VERSIONS = VERSIONS.slice(2);
const VERSIONS_BY_NAME: ReadonlyMap<string, readonly SecureVersion[]> = new Map([
  ['tlsv1.0', ['TLSv1']],
  ['tlsv1.1', ['TLSv1.1']],
  ['tlsv1.2', ['TLSv1.2']],
  ['tlsv1.3', ['TLSv1.3']],
  ['secure', SECURE_VERSIONS],
  ['default', SECURE_VERSIONS],
  ['tlsv1', VERSIONS],
  ['all', VERSIONS],
  ['legacy', VERSIONS],
]);

const DEFAULT_CIPHER_NAMES = ['', 'default', 'secure', 'fast', 'normal'];
const ALL_CIPHER_NAMES = ['all', 'insecure', 'legacy', 'compat'];

/** Holds the contents of the files, so two results are equal only if nothing has changed. */
export function contextOptions(settings: Settings, side: Side): SecureContextOptions {
  const key = readPem(settings, `${side}_tls_key_file`);
  const cert = readPem(settings, `${side}_tls_cert_file`);
  const ca = readPem(settings, `${side}_tls_ca_file`);
  if (side === 'client' ? !key || !cert : !key !== !cert) {
    throw new TlsSetupError(`both ${side}_tls_key_file and ${side}_tls_cert_file must be set`);
  }
  if (key?.includes('ENCRYPTED')) throw new TlsSetupError(`${side}_tls_key_file is protected by a passphrase`);
  if (key && !key.includes('PRIVATE KEY-----')) throw new TlsSetupError(`${side}_tls_key_file holds no private key`);
  checkCertificate(cert, `${side}_tls_cert_file`);
  checkCertificate(ca, `${side}_tls_ca_file`);
  return { key, cert, ca, ciphers: ciphers(settings, side), ...versions(settings, side) };
}

export function createContext(options: SecureContextOptions, side: Side): SecureContext {
  try {
    return createSecureContext(options);
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    if (code.endsWith('KEY_VALUES_MISMATCH')) {
      throw new TlsSetupError(`${side}_tls_key_file is not the key of ${side}_tls_cert_file`);
    }
    const setting = code.endsWith('NO_CIPHER_MATCH') ? `${side}_tls_ciphers` : `the ${side}_tls settings`;
    throw new TlsSetupError(`OpenSSL refuses ${setting}: ${messageOf(error)}`);
  }
}

function readPem(settings: Settings, setting: `${Side}_tls_${'key' | 'cert' | 'ca'}_file`): string | undefined {
  const path = settings[setting];
  if (!path) return undefined;
  let text: string;
  try {
    text = readFileBytes(path).toString('utf8');
  } catch (error) {
    throw new TlsSetupError(`cannot read ${setting} ${path}: ${fileErrorText(error)}`);
  }
  if (!text.includes('-----BEGIN ')) throw new TlsSetupError(`${setting} ${path} is not in PEM format`);
  return text;
}

/** Node would skip a bad CA file in silence. */
function checkCertificate(pem: string | undefined, setting: string): void {
  try {
    if (pem !== undefined) new X509Certificate(pem);
  } catch {
    throw new TlsSetupError(`${setting} holds no valid certificate`);
  }
}

function versions(settings: Settings, side: Side): SecureContextOptions {
  const setting = `${side}_tls_protocols` as const;
  const words = settings[setting]
    .join()
    .toLowerCase()
    .match(/[^\s,:]+/g) ?? ['secure'];
  const chosen = new Set(words[0].startsWith('!') ? VERSIONS : []);
  for (const word of words) {
    const named = VERSIONS_BY_NAME.get(word.replace(/^!/, ''));
    if (!named) throw new TlsSetupError(`${setting} has "${word}"; use ${[...VERSIONS_BY_NAME.keys()].join(', ')}`);
    for (const version of named) chosen[word.startsWith('!') ? 'delete' : 'add'](version);
  }
  const allowed = VERSIONS.filter((version) => chosen.has(version));
  if (allowed.length === 0) throw new TlsSetupError(`${setting} allows no version`);
  // A range cannot leave out a version in its middle.
  const gaps =
    (chosen.has('TLSv1.1') ? 0 : constants.SSL_OP_NO_TLSv1_1) |
    (chosen.has('TLSv1.2') ? 0 : constants.SSL_OP_NO_TLSv1_2);
  return { minVersion: allowed[0], maxVersion: allowed.at(-1), secureOptions: gaps };
}

/** Node takes one list for all versions, and tells TLS 1.3 suites by their prefix. */
function ciphers(settings: Settings, side: Side): string {
  const isSuite = (name: string): boolean => name.startsWith('TLS_');
  const defaults = DEFAULT_CIPHERS.split(':');

  const suites = settings[`${side}_tls13_ciphers`].match(/[^\s,:]+/g) ?? defaults.filter(isSuite);
  const unknown = suites.find((suite) => !isSuite(suite) || !getCiphers().includes(suite.toLowerCase()));
  if (unknown)
    throw new TlsSetupError(`failed to set the TLSv1.3 cipher suites: ${side}_tls13_ciphers has "${unknown}"`);

  let older = settings[`${side}_tls_ciphers`];
  if (DEFAULT_CIPHER_NAMES.includes(older.toLowerCase())) older = defaults.filter((name) => !isSuite(name)).join(':');
  else if (ALL_CIPHER_NAMES.includes(older)) older = 'ALL:!aNULL:!eNULL';
  return [...suites, older].join(':');
}
