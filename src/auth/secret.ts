import { createHash, timingSafeEqual } from 'node:crypto';
import { SCRAM_SECRET } from '../config/userlist.ts';

/** What a server keeps of a SCRAM password. It can check a proof but cannot make one. */
export interface ScramVerifier {
  /** In base64, as it travels. */
  readonly salt: string;
  readonly iterations: number;
  readonly storedKey: Buffer;
  readonly serverKey: Buffer;
}

/** The three forms that auth_file and auth_query give. */
export type Secret =
  | { readonly kind: 'plain'; readonly password: string }
  | { readonly kind: 'md5'; readonly hash: string }
  | { readonly kind: 'scram'; readonly verifier: ScramVerifier };

const MD5_SECRET = /^md5[0-9a-f]{32}$/;

/** As in PostgreSQL, text that is neither kind of hash is a password. Empty text is no secret at all. */
export function parseSecret(text: string | undefined): Secret | undefined {
  if (!text) return undefined;
  if (MD5_SECRET.test(text)) return { kind: 'md5', hash: text.slice('md5'.length) };
  const [, iterations, salt, storedKey, serverKey] = SCRAM_SECRET.exec(text) ?? [];
  if (!salt || !storedKey || !serverKey) return { kind: 'plain', password: text };
  return {
    kind: 'scram',
    verifier: {
      salt,
      iterations: Number(iterations),
      storedKey: Buffer.from(storedKey, 'base64'),
      serverKey: Buffer.from(serverKey, 'base64'),
    },
  };
}

/** The hex digits of an MD5 secret. */
export function md5Hash(password: string | Buffer, user: string): string {
  return createHash('md5').update(password).update(user).digest('hex');
}

/** The answer to an MD5 challenge; undefined for a secret that cannot give one. */
export function md5Response(secret: Secret | undefined, user: string, salt: Buffer): string | undefined {
  if (secret === undefined || secret.kind === 'scram') return undefined;
  const hash = secret.kind === 'md5' ? secret.hash : md5Hash(secret.password, user);
  return `md5${createHash('md5').update(hash).update(salt).digest('hex')}`;
}

export function sha256(data: string | Buffer): Buffer {
  return createHash('sha256').update(data).digest();
}

/** Compares digests, so the time taken shows neither the contents nor the length. */
export function sameSecret(a: string | Buffer, b: string | Buffer): boolean {
  return timingSafeEqual(sha256(a), sha256(b));
}
