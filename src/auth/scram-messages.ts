/** The four SCRAM messages of RFC 5802, as byte strings. Each parser throws AuthError on anything else. */

import { violation } from './auth-error.ts';

export const SCRAM = 'SCRAM-SHA-256';
export const SCRAM_PLUS = 'SCRAM-SHA-256-PLUS';

/** The GS2 header that opens an exchange says where the client stands on channel binding. */
export const Header = { Unsupported: 'n,,', NotOffered: 'y,,', Bound: 'p=tls-server-end-point,,' } as const;

/** A server chooses how long we hash. This is far above any real setting, and takes about a second at worst. */
const MAX_ITERATIONS = 1_000_000;

export interface ClientFirst {
  readonly header: string;
  /** The message without its header, as the transcript has it. */
  readonly bare: string;
  readonly nonce: string;
}

export interface ServerFirst {
  readonly nonce: string;
  readonly salt: string;
  readonly iterations: number;
}

export interface ClientFinal {
  readonly withoutProof: string;
  readonly binding: string;
  readonly nonce: string;
  readonly proof: Buffer;
}

const NONCE = '[\\x21-\\x2b\\x2d-\\x7e]+';
const BASE64 = '[A-Za-z0-9+/]+={0,2}';
const KEY = '[A-Za-z0-9+/]{43}=';
const EXTENSIONS = '(?:,[A-Za-z]=[^,\\0]*)*';

const CLIENT_FIRST = new RegExp(`^((?:n|y|p=[A-Za-z0-9.-]+),,)(n=[^,\\0]*,r=(${NONCE})${EXTENSIONS})$`);
const SERVER_FIRST = new RegExp(`^r=(${NONCE}),s=(${BASE64}),i=([1-9]\\d*)${EXTENSIONS}$`);
const CLIENT_FINAL = new RegExp(`^(c=(${BASE64}),r=(${NONCE})${EXTENSIONS}),p=(${KEY})$`);
const SERVER_FINAL = new RegExp(`^v=(${KEY})${EXTENSIONS}$`);

/** The name in the message is ignored: the startup packet's user is the one that logs in. */
export function parseClientFirst(text: string): ClientFirst {
  const [, header, bare, nonce] = CLIENT_FIRST.exec(text) ?? [];
  if (!header || !bare || !nonce) throw violation('malformed SCRAM client-first-message');
  return { header, bare, nonce };
}

export function parseServerFirst(text: string): ServerFirst {
  const [, nonce, salt, count] = SERVER_FIRST.exec(text) ?? [];
  if (!nonce || !salt) throw violation('malformed SCRAM server-first-message');
  const iterations = Number(count);
  if (iterations > MAX_ITERATIONS) throw violation(`server asked for more than ${MAX_ITERATIONS} SCRAM iterations`);
  return { nonce, salt, iterations };
}

export function parseClientFinal(text: string): ClientFinal {
  const [, withoutProof, binding, nonce, proof] = CLIENT_FINAL.exec(text) ?? [];
  if (!withoutProof || !binding || !nonce || !proof) throw violation('malformed SCRAM client-final-message');
  return { withoutProof, binding, nonce, proof: Buffer.from(proof, 'base64') };
}

/** The server's signature. */
export function parseServerFinal(text: string): Buffer {
  const [, signature] = SERVER_FINAL.exec(text) ?? [];
  if (!signature) throw violation('malformed SCRAM server-final-message');
  return Buffer.from(signature, 'base64');
}

/** The `c=` attribute: the header again, then the certificate's hash if the exchange is bound. */
export function bindingAttribute(header: string, certificateHash: Buffer | undefined): string {
  return btoa(header + (certificateHash?.toString('latin1') ?? ''));
}
