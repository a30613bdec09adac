import { describe, expect, it } from 'vitest';
import { authenticationRequest as request } from '../../src/auth/messages.ts';
import { deriveKeys } from '../../src/auth/scram-keys.ts';
import { type Credentials, logInToServer } from '../../src/auth/server-login.ts';
import { FromServer } from '../../src/protocol/codes.ts';
import { ServerError } from '../../src/protocol/errors.ts';
import { Writer } from '../../src/protocol/writer.ts';
import { channelPair } from './channels.ts';
import { verifierOf } from './logins.ts';

const OK = request(0);
const CLEARTEXT = request(3);
const MD5 = request(5, 'salt');
const SASL = request(10, 'SCRAM-SHA-256\0\0');
const CHALLENGE = (nonce: string): Buffer => request(11, `r=${nonce}more,s=c2FsdA==,i=1`);
const ANN: Credentials = { user: 'ann', secret: 'secret' };
const MD5_SECRET = `md5${'0'.repeat(32)}`;
const VERIFIER = await verifierOf('secret');

/** A function is called with the nonce of the SASLInitialResponse. */
type Step = Buffer | ((nonce: string) => Buffer);

async function against(script: readonly Step[], credentials: Credentials = ANN): Promise<unknown> {
  const [proxy, server] = channelPair();
  const outcome = logInToServer(proxy, credentials, undefined).then(
    () => 'logged in',
    (error: unknown) => error,
  );
  for (const step of script) {
    if (typeof step !== 'function') server.write(step);
    else server.write(step((await server.read(1000)).body.toString().split(',r=')[1] ?? ''));
  }
  server.close();
  return outcome;
}

describe('logging in to a scripted server', () => {
  it('passes over notices and NegotiateProtocolVersion', async () => {
    const negotiate = new Writer().int32(0).int32(0).finish(FromServer.NegotiateProtocolVersion);
    const notice = new Writer().cstring('Mhello').byte(0).finish(FromServer.NoticeResponse);
    expect(await against([negotiate, notice, CLEARTEXT, notice, OK])).toBe('logged in');
  });

  it('survives an error that has no SQLSTATE', async () => {
    const error = await against([new Writer().cstring('Mno').byte(0).finish(FromServer.ErrorResponse)]);
    expect(error).toBeInstanceOf(ServerError);
    expect(error).toMatchObject({ code: 'XX000', message: 'no' });
  });

  it.each<[string, Step[], string]>([
    ['skips SCRAM after offering it', [SASL, OK], 'request 0 in place of 11'],
    ['skips its own proof', [SASL, CHALLENGE, OK], 'request 0 in place of 12'],
    ['gives a wrong proof', [SASL, CHALLENGE, request(12, `v=${'A'.repeat(43)}=`), OK], 'could not prove'],
    ['switches to cleartext', [SASL, CLEARTEXT], 'request 3 in place of 11'],
    ['asks twice', [MD5, CLEARTEXT], 'request 3 in place of 0'],
    ['changes the nonce', [SASL, () => CHALLENGE('other')], 'did not extend'],
    ['adds nothing to the nonce', [SASL, (nonce) => request(11, `r=${nonce},s=c2FsdA==,i=1`)], 'did not extend'],
    ['sends an oversized nonce', [SASL, (nonce) => CHALLENGE(nonce + 'x'.repeat(30_000))], 'malformed'],
    ['asks for endless hashing', [SASL, (nonce) => request(11, `r=${nonce}x,s=c2FsdA==,i=2000000000`)], 'iterations'],
    ['offers only binding, without TLS', [request(10, 'SCRAM-SHA-256-PLUS\0\0')], 'no supported SASL mechanism'],
    ['asks for GSSAPI', [request(7)], 'unsupported authentication method (7)'],
    ['sends a short salt', [request(5, 'x')], 'malformed MD5'],
    ['sends an empty request', [new Writer().finish(FromServer.Authentication)], 'malformed'],
    ['is ready before any login', [new Writer().byte(0x49).finish(FromServer.ReadyForQuery)], 'message type 90'],
  ])('refuses one that %s', async (_name, script, message) => {
    expect(await against(script)).toHaveProperty('message', expect.stringContaining(message));
  });

  it.each<[string, string, Step[]]>([
    ['cleartext with an MD5 hash', MD5_SECRET, [CLEARTEXT]],
    ['cleartext with a verifier', VERIFIER, [CLEARTEXT]],
    ['MD5 with a verifier', VERIFIER, [MD5]],
    ['SCRAM with an MD5 hash', MD5_SECRET, [SASL, CHALLENGE]],
    ['SCRAM with a verifier and no keys', VERIFIER, [SASL, CHALLENGE]],
  ])('fails at once for %s', async (_name, secret, script) => {
    const message = expect.stringMatching(/^server login failed: wrong password type/);
    expect(await against(script, { user: 'ann', secret })).toMatchObject({ code: '28000', message });
  });

  it('says so when there is no password', async () => {
    const error = await against([MD5], { user: 'ann', secret: undefined });
    expect(error).toHaveProperty('message', expect.stringContaining('no password for "ann"'));
  });

  it('says so when pass-through keys belong to another verifier', async () => {
    const scramKeys = await deriveKeys(Buffer.from('secret'), 'b3RoZXI=', 1);
    const error = await against([SASL, CHALLENGE], { user: 'ann', secret: VERIFIER, scramKeys });
    expect(error).toHaveProperty('message', expect.stringContaining('not the one that the server holds'));
  });
});
