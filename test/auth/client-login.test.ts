import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { AuthError } from '../../src/auth/auth-error.ts';
import { authenticateClient } from '../../src/auth/client-login.ts';
import { md5Hash } from '../../src/auth/secret.ts';
import { FromClient } from '../../src/protocol/codes.ts';
import { Writer } from '../../src/protocol/writer.ts';
import { channelPair } from './channels.ts';
import { attempt, loginOf, policyOf, verifierOf } from './logins.ts';

type PasswordMethod = 'plain' | 'md5' | 'scram-sha-256';

const METHODS: PasswordMethod[] = ['plain', 'md5', 'scram-sha-256'];
const STORED = { password: 'pässword', md5: `md5${md5Hash('pässword', 'ann')}`, scram: await verifierOf('pässword') };
const SCRAM = policyOf('scram-sha-256');

const response = (body: string | Uint8Array): Buffer =>
  new Writer().bytes(Buffer.from(body)).finish(FromClient.Password);
const initial = (text: string, mechanism = 'SCRAM-SHA-256', length: number = text.length): Buffer =>
  new Writer().cstring(mechanism).int32(length).bytes(Buffer.from(text)).finish(FromClient.Password);

/** What a login ends with when the client sends just these messages. */
function afterSending(method: PasswordMethod, ...messages: Buffer[]): Promise<unknown> {
  const [client, proxy] = channelPair();
  client.write(Buffer.concat(messages));
  client.close();
  return authenticateClient(proxy, loginOf(policyOf(method), STORED.password)).catch((error: unknown) => error);
}

describe('a client with a password', () => {
  it.each<[PasswordMethod, keyof typeof STORED, string]>([
    ['plain', 'password', 'plain'],
    ['plain', 'md5', 'plain'],
    ['plain', 'scram', 'plain'],
    ['md5', 'password', 'md5'],
    ['md5', 'md5', 'md5'],
    ['md5', 'scram', 'scram-sha-256'],
    ['scram-sha-256', 'password', 'scram-sha-256'],
    ['scram-sha-256', 'scram', 'scram-sha-256'],
  ])('under %s with a stored %s logs in by %s, and only with the right one', async (method, form, used) => {
    const login = loginOf(policyOf(method), STORED[form]);
    const { accepted } = await attempt(login, 'pässword');
    expect(accepted?.method).toBe(used);
    expect(accepted?.password).toBe(method === 'plain' ? 'pässword' : undefined);
    expect(accepted?.scramKeys !== undefined).toBe(form === 'scram');

    const { refused } = await attempt(login, 'password');
    expect(refused?.code).toBe('28P01');
    expect(refused?.message).toContain('password authentication failed for user "ann"');
    expect(refused?.reason).toMatch(/authentication failed: wrong password$/);
  });

  it('cannot use SCRAM against a stored MD5 hash', async () => {
    const { refused } = await attempt(loginOf(SCRAM, STORED.md5), 'pässword');
    expect(refused?.reason).toBe('SASL authentication failed: an MD5 secret cannot check a SCRAM login');
  });

  it.each([STORED.md5, STORED.scram])('cannot give the stored hash %.8s as its password', async (stored: string) => {
    const [client, proxy] = channelPair();
    client.write(response(`${stored}\0`));
    await expect(authenticateClient(proxy, loginOf(policyOf('plain'), stored))).rejects.toMatchObject({
      code: '28P01',
    });
  });

  it('leaves keys that log in to a server with the same verifier, and to no other', async () => {
    const scramKeys = (await attempt(loginOf(SCRAM, STORED.scram), 'pässword')).accepted?.scramKeys;
    const credentials = { user: 'ann', secret: STORED.scram, scramKeys };
    expect((await attempt(loginOf(SCRAM, STORED.scram), credentials)).accepted?.method).toBe('scram-sha-256');
    expect((await attempt(loginOf(SCRAM, await verifierOf('other')), credentials)).refused?.code).toBe('28P01');
  });

  it.each(METHODS)('under %s needs the new password as soon as it changes', async (method: PasswordMethod) => {
    await attempt(loginOf(policyOf(method), 'old'), 'old');
    expect((await attempt(loginOf(policyOf(method), 'new'), 'old')).refused?.code).toBe('28P01');
    expect((await attempt(loginOf(policyOf(method), 'new'), 'new')).accepted?.method).toBe(method);
  });

  it.each(METHODS)('under %s may have 60,000 bytes of it', async (method: PasswordMethod) => {
    const long = 'x'.repeat(60_000);
    expect((await attempt(loginOf(policyOf(method), long), long)).accepted?.method).toBe(method);
    expect((await attempt(loginOf(policyOf(method), long), `${long}x`)).refused?.code).toBe('28P01');
  });
});

describe('an unknown user, or one whose password has expired', () => {
  it.each(METHODS)('under %s sees what a wrong password shows', async (method: PasswordMethod) => {
    const seen = async (stored: string | undefined): Promise<unknown> => {
      const { refused, requests } = await attempt(loginOf(policyOf(method), stored), 'guess');
      const withoutRandom = requests.map((request) => request.replace(/^5:.*/s, '5:').replace(/r=[^,]*/, ''));
      return [refused?.code, refused?.message, withoutRandom];
    };
    expect(await seen(undefined)).toEqual(await seen('right'));
    expect(await seen('')).toEqual(await seen('right'));
  });

  it('is told apart in the log', async () => {
    const { refused } = await attempt(loginOf(policyOf('md5'), undefined), 'guess');
    expect(refused?.reason).toBe('password authentication failed: no such user');
  });

  it('gets a salt that depends on the name', async () => {
    const salt = async (user: string): Promise<string | undefined> =>
      (await attempt(loginOf(SCRAM, undefined, { user }), 'guess')).requests[1]?.split(',')[1];
    expect(await salt('ann')).toMatch(/^s=.{22}==$/);
    expect(await salt('ann')).not.toBe(await salt('bob'));
  });

  it('is offered SCRAM under md5 where real users are', async () => {
    const { requests } = await attempt(
      loginOf({ ...policyOf('md5'), secretsAreMostlyScram: true }, undefined),
      'guess',
    );
    expect(requests[0]).toBe('10:SCRAM-SHA-256\0\0');
  });

  it('is refused by trust and admitted by any', async () => {
    const { refused } = await attempt(loginOf(policyOf('trust'), undefined), undefined);
    expect([refused?.code, refused?.message]).toEqual([
      '28000',
      '"trust" authentication failed for user "ann": no such user',
    ]);
    expect((await attempt(loginOf(policyOf('trust'), ''), undefined)).accepted).toEqual({ method: 'trust' });
    expect((await attempt(loginOf(policyOf('any'), undefined), undefined)).accepted).toEqual({ method: 'any' });
  });
});

describe('a client that breaks the protocol', () => {
  const proof = `p=${Buffer.alloc(32).toString('base64')}`;

  it.each<[string, PasswordMethod, Buffer[], string]>([
    ['a query', 'md5', [new Writer().cstring('SELECT 1').finish(FromClient.Query)], 'expected password response'],
    ['an empty password', 'plain', [response('\0')], 'empty password returned by client'],
    ['a password with no end', 'plain', [response('pässword')], 'invalid password packet size'],
    ['bytes after the password', 'plain', [response('pässword\0x\0')], 'invalid password packet size'],
    ['an oversized password', 'plain', [response('x'.repeat(70_000))], 'too long'],
    ['an oversized SCRAM message', 'scram-sha-256', [initial(`n,,n=,r=${'x'.repeat(3000)}`)], 'too long'],
    ['an inner length past the end', 'scram-sha-256', [initial('n,,n=,r=x', undefined, 0x7fffffff)], 'malformed SASL'],
    ['a negative inner length', 'scram-sha-256', [initial('n,,n=,r=x', undefined, -2)], 'malformed SASL'],
    ['binding without TLS', 'scram-sha-256', [initial('n,,n=,r=x', 'SCRAM-SHA-256-PLUS')], 'invalid SASL'],
    ['binding without PLUS', 'scram-sha-256', [initial('p=tls-server-end-point,,n=,r=x')], 'needs the mechanism'],
    ['a replayed nonce', 'scram-sha-256', [initial('n,,n=,r=x'), response(`c=biws,r=xy,${proof}`)], 'nonce'],
  ])('is refused for %s', async (_name, method, messages, message) => {
    expect(await afterSending(method, ...messages)).toHaveProperty('message', expect.stringContaining(message));
  });

  it.each(METHODS)('under %s gets an AuthError for any bytes', async (method: PasswordMethod) => {
    const message = fc.oneof(
      fc.uint8Array().map(response),
      fc.tuple(fc.string(), fc.integer()).map(([text, length]) => initial(text, undefined, length)),
      fc.constant(initial('n,,n=,r=x')),
    );
    const property = fc.asyncProperty(fc.tuple(message, message, message), async (messages: Buffer[]) => {
      expect(await afterSending(method, ...messages)).toBeInstanceOf(AuthError);
    });
    await fc.assert(property, { seed: 5802, numRuns: 300 });
  });
});

it('a client may leave its first SCRAM message for a second round', async () => {
  const [client, proxy] = channelPair();
  const login = authenticateClient(proxy, loginOf(SCRAM, STORED.scram));
  client.write(Buffer.concat([initial('', undefined, -1), response('n,,n=,r=abc')]));
  await client.read(100);
  expect((await client.read(100)).body).toEqual(Buffer.of(0, 0, 0, 11));
  expect((await client.read(200)).body.toString('latin1', 4)).toMatch(/^r=abc.+,i=4096$/);
  client.close();
  await expect(login).rejects.toThrow('closed');
});
