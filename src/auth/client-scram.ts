import { createHmac, randomBytes, randomUUID, timingSafeEqual } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import type { Channel } from '../protocol/channel.ts';
import { AuthError, INVALID_AUTHORIZATION, violation } from './auth-error.ts';
import { endPointHash } from './channel-binding.ts';
import { authenticationRequest, MAX_SASL_BYTES, Request, readResponse } from './messages.ts';
import { deriveKeys, hmac, KEY_BYTES, maskWithSignature, type ScramKeys } from './scram-keys.ts';
import { bindingAttribute, Header, parseClientFinal, parseClientFirst, SCRAM, SCRAM_PLUS } from './scram-messages.ts';
import { type ScramVerifier, type Secret, sha256 } from './secret.ts';

const OFFER = authenticationRequest(Request.Sasl, `${SCRAM}\0\0`);
const OFFER_WITH_BINDING = authenticationRequest(Request.Sasl, `${SCRAM_PLUS}\0${SCRAM}\0\0`);

const SALT_BYTES = 16;

/** Worker threads inherit the key, so a name gets the same salt from each of them. */
const SALT_KEY_NAME = 'pgweir.saltKey';
const saltKey = (getEnvironmentData(SALT_KEY_NAME) as Uint8Array | undefined) ?? randomBytes(KEY_BYTES);
setEnvironmentData(SALT_KEY_NAME, saltKey);

/** No client key hashes to this. */
const NO_KEY = Buffer.alloc(KEY_BYTES);

export interface ScramSubject {
  readonly user: string;
  /** Without a secret that SCRAM can use, the exchange looks the same and fails at its end. */
  readonly secret: Secret | undefined;
  /** For a secret that does not bring its own count. */
  readonly iterations: number;
}

/** Plays the server's part of SCRAM. Gives the keys that the client proved it has, or undefined for a wrong proof. */
export async function challengeWithScram(
  channel: Channel,
  { user, secret, iterations }: ScramSubject,
  tls: TLSSocket | undefined,
): Promise<ScramKeys | undefined> {
  const hash = endPointHash(tls?.getX509Certificate()?.raw);
  channel.write(hash ? OFFER_WITH_BINDING : OFFER);

  const { mechanism, text } = await readInitialResponse(channel);
  const first = parseClientFirst(text);
  checkNegotiation(mechanism, first.header, hash !== undefined);

  const announced = secret?.kind === 'scram' ? secret.verifier : mockVerifier(user, iterations);
  const nonce = first.nonce + randomUUID();
  const challenge = `r=${nonce},s=${announced.salt},i=${announced.iterations}`;
  channel.write(authenticationRequest(Request.SaslContinue, challenge));

  const final = parseClientFinal((await readResponse(channel, MAX_SASL_BYTES)).toString('latin1'));
  if (final.nonce !== nonce) throw violation('invalid SCRAM response: the nonce does not match');
  if (final.binding !== bindingAttribute(first.header, mechanism === SCRAM_PLUS ? hash : undefined)) {
    throw new AuthError(INVALID_AUTHORIZATION, 'SCRAM channel binding check failed');
  }

  const verifier =
    secret?.kind === 'plain' ? await deriveKeys(Buffer.from(secret.password), announced.salt, iterations) : announced;
  const transcript = `${first.bare},${challenge},${final.withoutProof}`;
  const clientKey = maskWithSignature(final.proof, verifier.storedKey, transcript);
  if (!timingSafeEqual(sha256(clientKey), verifier.storedKey)) return undefined;
  const signature = hmac(verifier.serverKey, transcript).toString('base64');
  channel.write(authenticationRequest(Request.SaslFinal, `v=${signature}`));
  return { ...verifier, clientKey };
}

/** Its salt depends on the name alone, so a stored password and an unknown user announce the same thing. */
function mockVerifier(user: string, iterations: number): ScramVerifier {
  const salt = createHmac('sha256', saltKey).update(user).digest().toString('base64', 0, SALT_BYTES);
  return { salt, iterations, storedKey: NO_KEY, serverKey: NO_KEY };
}

async function readInitialResponse(channel: Channel): Promise<{ mechanism: string; text: string }> {
  const body = await readResponse(channel, MAX_SASL_BYTES);
  const nameEnd = body.indexOf(0);
  const start = nameEnd + 5;
  if (nameEnd < 0 || start > body.length) throw violation('malformed SASLInitialResponse');
  const mechanism = body.toString('latin1', 0, nameEnd);
  const length = body.readInt32BE(nameEnd + 1);
  if (length === body.length - start) return { mechanism, text: body.toString('latin1', start) };
  if (length !== -1 || start !== body.length) throw violation('malformed SASLInitialResponse');

  // SASL lets a client leave its first message out, and send it after an empty challenge.
  channel.write(authenticationRequest(Request.SaslContinue));
  return { mechanism, text: (await readResponse(channel, MAX_SASL_BYTES)).toString('latin1') };
}

function checkNegotiation(mechanism: string, header: string, bindingOffered: boolean): void {
  if (mechanism === SCRAM_PLUS && bindingOffered) {
    if (header !== Header.Bound) throw violation(`${SCRAM_PLUS} needs channel binding of type tls-server-end-point`);
  } else if (mechanism !== SCRAM) {
    throw violation('client selected an invalid SASL authentication mechanism');
  } else if (header === Header.NotOffered) {
    // The client would have bound the channel, so somebody removed the offer on its way there.
    if (bindingOffered) throw new AuthError(INVALID_AUTHORIZATION, 'SCRAM channel binding negotiation error');
  } else if (header !== Header.Unsupported) {
    throw violation(`channel binding needs the mechanism ${SCRAM_PLUS}`);
  }
}
