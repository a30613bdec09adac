import { randomUUID, timingSafeEqual } from 'node:crypto';
import type { TLSSocket } from 'node:tls';
import type { Channel } from '../protocol/channel.ts';
import { FromClient, FromServer } from '../protocol/codes.ts';
import { ServerError } from '../protocol/errors.ts';
import { Writer } from '../protocol/writer.ts';
import { AuthError, INVALID_AUTHORIZATION, violation } from './auth-error.ts';
import { endPointHash } from './channel-binding.ts';
import { MAX_SASL_BYTES, Request } from './messages.ts';
import { deriveKeys, hmac, maskWithSignature, type ScramKeys } from './scram-keys.ts';
import {
  bindingAttribute,
  Header,
  parseServerFinal,
  parseServerFirst,
  SCRAM,
  SCRAM_PLUS,
  type ServerFirst,
} from './scram-messages.ts';
import { md5Response, parseSecret } from './secret.ts';

export interface Credentials {
  readonly user: string;
  /** A password, an MD5 hash or a SCRAM verifier. */
  readonly secret: string | undefined;
  /** From a client's login. They stand in for the password when the server holds the same verifier. */
  readonly scramKeys?: ScramKeys;
}

/** Leaves room for a long error or notice. */
const MAX_MESSAGE_BYTES = 64 * 1024;

/**
 * Answers the server's challenge, from just after the startup packet up to AuthenticationOk.
 * Rejects with ServerError when the server refuses, and with AuthError when pgweir cannot or will not go on.
 */
export async function logInToServer(
  channel: Channel,
  credentials: Credentials,
  tls: TLSSocket | undefined,
): Promise<void> {
  const { request, data } = await readRequest(channel);
  switch (request) {
    case Request.Ok:
      return;
    case Request.Cleartext:
      sendPassword(channel, cleartext(credentials));
      break;
    case Request.Md5:
      sendPassword(channel, md5(credentials, data));
      break;
    case Request.Sasl:
      await scram(channel, credentials, data.toString('latin1').split('\0'), tls);
      break;
    default:
      throw failure(`the server asked for an unsupported authentication method (${request})`);
  }
  await expectRequest(channel, Request.Ok);
}

function cleartext(credentials: Credentials): string {
  const secret = parseSecret(credentials.secret);
  if (secret?.kind !== 'plain') throw unusable(credentials, 'a cleartext password');
  return secret.password;
}

function md5(credentials: Credentials, salt: Buffer): string {
  if (salt.length !== 4) throw violation('malformed MD5 challenge from the server');
  const response = md5Response(parseSecret(credentials.secret), credentials.user, salt);
  if (response === undefined) throw unusable(credentials, 'MD5');
  return response;
}

async function scram(
  channel: Channel,
  credentials: Credentials,
  offered: readonly string[],
  tls: TLSSocket | undefined,
): Promise<void> {
  const bindingOffered = offered.includes(SCRAM_PLUS);
  const hash = bindingOffered ? endPointHash(tls?.getPeerCertificate().raw) : undefined;
  const mechanism = hash ? SCRAM_PLUS : SCRAM;
  if (!offered.includes(mechanism)) throw failure('the server offered no supported SASL mechanism');
  // Saying that binding was not offered lets the server notice an offer that was stripped on the way.
  const unbound = tls && !bindingOffered ? Header.NotOffered : Header.Unsupported;
  const header = hash ? Header.Bound : unbound;

  const nonce = randomUUID();
  const bare = `n=,r=${nonce}`;
  channel.write(
    new Writer()
      .cstring(mechanism)
      .value(Buffer.from(header + bare))
      .finish(FromClient.Password),
  );

  const challengeText = await expectRequest(channel, Request.SaslContinue);
  const challenge = parseServerFirst(challengeText);
  if (!challenge.nonce.startsWith(nonce) || challenge.nonce === nonce) {
    throw violation('the server did not extend the SCRAM nonce');
  }
  const keys = await keysFor(credentials, challenge);
  const withoutProof = `c=${bindingAttribute(header, hash)},r=${challenge.nonce}`;
  const transcript = `${bare},${challengeText},${withoutProof}`;
  const proof = maskWithSignature(keys.clientKey, keys.storedKey, transcript).toString('base64');
  channel.write(new Writer().bytes(Buffer.from(`${withoutProof},p=${proof}`)).finish(FromClient.Password));

  const signature = parseServerFinal(await expectRequest(channel, Request.SaslFinal));
  if (!timingSafeEqual(signature, hmac(keys.serverKey, transcript))) {
    throw failure('the server could not prove that it knows the password');
  }
}

async function keysFor(credentials: Credentials, { salt, iterations }: ServerFirst): Promise<ScramKeys> {
  const secret = parseSecret(credentials.secret);
  if (secret?.kind === 'plain') return deriveKeys(Buffer.from(secret.password), salt, iterations);
  const keys = credentials.scramKeys;
  if (keys === undefined) throw unusable(credentials, 'SCRAM');
  if (keys.salt === salt && keys.iterations === iterations) return keys;
  throw failure(`the SCRAM secret of "${credentials.user}" is not the one that the server holds`);
}

function sendPassword(channel: Channel, password: string): void {
  channel.write(new Writer().cstring(password).finish(FromClient.Password));
}

async function readRequest(channel: Channel): Promise<{ request: number; data: Buffer }> {
  for (;;) {
    const { type, body } = await channel.read(MAX_MESSAGE_BYTES);
    if (type === FromServer.NoticeResponse || type === FromServer.NegotiateProtocolVersion) continue;
    if (type === FromServer.ErrorResponse) throw new ServerError(body);
    if (type !== FromServer.Authentication) throw violation(`the server sent message type ${type} during login`);
    if (body.length < 4 || body.length > MAX_SASL_BYTES) throw violation('malformed authentication request');
    return { request: body.readInt32BE(0), data: body.subarray(4) };
  }
}

/** Holding the server to the order stops it from skipping its own proof, or switching to a weaker method. */
async function expectRequest(channel: Channel, expected: number): Promise<string> {
  const { request, data } = await readRequest(channel);
  if (request !== expected)
    throw violation(`the server sent authentication request ${request} in place of ${expected}`);
  return data.toString('latin1');
}

function unusable({ user, secret }: Credentials, method: string): AuthError {
  return secret
    ? failure(`wrong password type: the server asked for ${method}, which the stored hash of "${user}" cannot answer`)
    : failure(`the server asked for ${method}, and there is no password for "${user}"`);
}

function failure(why: string): AuthError {
  return new AuthError(INVALID_AUTHORIZATION, `server login failed: ${why}`);
}
