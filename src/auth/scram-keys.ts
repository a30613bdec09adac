import { createHmac, pbkdf2, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';
import { LRUCache } from 'lru-cache';
import { saslprep } from './saslprep.ts';
import { type ScramVerifier, sha256 } from './secret.ts';

/** Enough to log in to any server that holds the same verifier. */
export interface ScramKeys extends ScramVerifier {
  readonly clientKey: Buffer;
}

export const KEY_BYTES = 32;

const stretch = promisify(pbkdf2);

/** Holds promises, so that logins which arrive together share one derivation. */
const derived = new LRUCache<string, Promise<ScramKeys>>({
  maxSize: 8 * 1024 * 1024,
  sizeCalculation: (_keys: Promise<ScramKeys>, name: string): number => name.length + 1024,
});

/** Derives on the thread pool, and only once for each password, salt and count. */
export function deriveKeys(password: Buffer, salt: string, iterations: number): Promise<ScramKeys> {
  const name = cacheName(password, salt, iterations);
  let keys = derived.get(name);
  if (keys === undefined) {
    keys = derive(password, salt, iterations);
    derived.set(name, keys);
    keys.catch(() => derived.delete(name));
  }
  return keys;
}

/** The keys, if `password` is the one behind `verifier`. Wrong guesses are not kept: they would evict right ones. */
export async function keysIfCorrect(password: Buffer, verifier: ScramVerifier): Promise<ScramKeys | undefined> {
  const keys = await deriveKeys(password, verifier.salt, verifier.iterations);
  if (timingSafeEqual(keys.storedKey, verifier.storedKey)) return keys;
  derived.delete(cacheName(password, verifier.salt, verifier.iterations));
  return undefined;
}

function cacheName(password: Buffer, salt: string, iterations: number): string {
  return `${iterations}:${salt}:${password.toString('latin1')}`;
}

async function derive(password: Buffer, salt: string, iterations: number): Promise<ScramKeys> {
  const salted = await stretch(saslprep(password), Buffer.from(salt, 'base64'), iterations, KEY_BYTES, 'sha256');
  const clientKey = hmac(salted, 'Client Key');
  return { salt, iterations, clientKey, storedKey: sha256(clientKey), serverKey: hmac(salted, 'Server Key') };
}

/** `text` is a byte string. */
export function hmac(key: Buffer, text: string): Buffer {
  return createHmac('sha256', key).update(text, 'latin1').digest();
}

/** Turns a client key into its proof for this exchange, and a proof back into the key. */
export function maskWithSignature(bytes: Buffer, storedKey: Buffer, transcript: string): Buffer {
  const masked = hmac(storedKey, transcript);
  for (let at = 0; at < KEY_BYTES; at++) masked[at] = (masked[at] as number) ^ (bytes[at] as number);
  return masked;
}
