import { KeyObject, webcrypto } from 'node:crypto';
import { chown, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { X509CertificateGenerator } from '@peculiar/x509';
import { createScratch, unprivileged } from '../src/cli/demo/scratch.ts';

export interface Certificate {
  readonly certFile: string;
  readonly keyFile: string;
  remove(): Promise<void>;
}

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' } as const;

/** Self-signed, in files of the servers' account: PostgreSQL refuses a key that others can read. */
export async function createCertificate(): Promise<Certificate> {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const name = 'CN=localhost';
  const certificate = await X509CertificateGenerator.createSelfSigned({ name, keys, signingAlgorithm: ALGORITHM });
  const { path, remove } = await createScratch('tls', unprivileged);
  const [certFile, keyFile] = [join(path, 'cert.pem'), join(path, 'key.pem')];
  await writeFile(certFile, certificate.toString('pem'), { mode: 0o600 });
  await writeFile(keyFile, KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
  if (unprivileged) for (const file of [certFile, keyFile]) await chown(file, unprivileged.uid, unprivileged.gid);
  return { certFile, keyFile, remove };
}
