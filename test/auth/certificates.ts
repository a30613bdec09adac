import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as x509 from '@peculiar/x509';
import { afterAll } from 'vitest';

/** A folder that goes away with the test file. */
export const scratch: string = mkdtempSync(join(tmpdir(), 'pgweir-auth-'));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

let files = 0;

export function scratchFile(text: string | Buffer, name: string = `file-${files++}`): string {
  const path = join(scratch, name);
  writeFileSync(path, text, { mode: 0o600 });
  return path;
}

export interface Identity {
  readonly cert: string;
  readonly key: string;
  readonly certFile: string;
  readonly keyFile: string;
  readonly subject: string;
  readonly keys: webcrypto.CryptoKeyPair;
}

export interface CertificateOptions {
  /** Without one, the certificate is its own authority. */
  readonly issuer?: Identity;
  readonly altNames?: readonly string[];
  readonly expired?: boolean;
  readonly algorithm?: 'ECDSA' | 'RSASSA-PKCS1-v1_5' | 'RSA-PSS' | 'Ed25519';
  readonly hash?: string;
}

const DAY_MS = 86_400_000;

export async function makeCertificate(commonName: string, options: CertificateOptions = {}): Promise<Identity> {
  const { issuer, altNames = [], algorithm: name = 'ECDSA', hash = 'SHA-256' } = options;
  const rsa = { modulusLength: 2048, publicExponent: Uint8Array.of(1, 0, 1), saltLength: 32 };
  const algorithm = { name, hash, ...(name === 'ECDSA' ? { namedCurve: 'P-256' } : rsa) };
  const keys = (await webcrypto.subtle.generateKey(algorithm, true, ['sign', 'verify'])) as webcrypto.CryptoKeyPair;
  const subject = `CN=${commonName}`;
  const names = altNames.map((value) => ({ type: isIP(value) ? ('ip' as const) : ('dns' as const), value }));
  const certificate = await x509.X509CertificateGenerator.create({
    // The library's own may start with a zero byte, which OpenSSL refuses.
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    subject,
    issuer: issuer?.subject ?? subject,
    notBefore: new Date(Date.now() - 2 * DAY_MS),
    notAfter: new Date(Date.now() + (options.expired ? -DAY_MS : DAY_MS)),
    signingAlgorithm: algorithm,
    publicKey: keys.publicKey,
    signingKey: (issuer?.keys ?? keys).privateKey,
    extensions: [
      new x509.BasicConstraintsExtension(issuer === undefined, undefined, true),
      ...(names.length > 0 ? [new x509.SubjectAlternativeNameExtension(names)] : []),
    ],
  });
  const cert = `${certificate.toString('pem')}\n`;
  const key = KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }).toString();
  return { cert, key, certFile: scratchFile(cert), keyFile: scratchFile(key), subject, keys };
}
