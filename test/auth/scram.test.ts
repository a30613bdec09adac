import { createHash, pbkdf2Sync, X509Certificate } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { AuthError } from '../../src/auth/auth-error.ts';
import { endPointHash } from '../../src/auth/channel-binding.ts';
import { deriveKeys, hmac, keysIfCorrect, maskWithSignature } from '../../src/auth/scram-keys.ts';
import {
  parseClientFinal,
  parseClientFirst,
  parseServerFinal,
  parseServerFirst,
} from '../../src/auth/scram-messages.ts';
import { type CertificateOptions, makeCertificate } from './certificates.ts';

/** The example exchange of RFC 7677, for the password "pencil". */
const NONCE = 'rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0';
const SALT = 'W22ZaJ0SNY7soEsUEjb6gQ==';
const CLIENT_FIRST = 'n,,n=user,r=rOprNGfwEbeRWgbNEkqO';
const SERVER_FIRST = `r=${NONCE},s=${SALT},i=4096`;
const CLIENT_FINAL = `c=biws,r=${NONCE},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=`;
const SERVER_FINAL = 'v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=';

describe('SCRAM keys', () => {
  it('give the proof and the signature of RFC 7677', async () => {
    const { salt, iterations } = parseServerFirst(SERVER_FIRST);
    const keys = await deriveKeys(Buffer.from('pencil'), salt, iterations);
    const final = parseClientFinal(CLIENT_FINAL);
    const transcript = `${parseClientFirst(CLIENT_FIRST).bare},${SERVER_FIRST},${final.withoutProof}`;
    expect(maskWithSignature(keys.clientKey, keys.storedKey, transcript)).toEqual(final.proof);
    expect(hmac(keys.serverKey, transcript)).toEqual(parseServerFinal(SERVER_FINAL));
  });

  it.each([
    ['drops a soft hyphen', 'I\u00adX', 'IX'],
    ['normalises a numeral', '\u2168', 'IX'],
    ['maps a wide space', 'a\u2003b', 'a b'],
    ['keeps a password with a prohibited character', '\u2168\u0007', '\u2168\u0007'],
    ['keeps a password that breaks the bidi rule', '\u06271', '\u06271'],
    ['keeps a password that would become empty', '\u00ad', '\u00ad'],
    ['keeps bytes that are not UTF-8', Buffer.of(0xe9, 0x41), Buffer.of(0xe9, 0x41)],
  ])('SASLprep %s', async (_name: string, password: string | Buffer, prepared: string | Buffer) => {
    const salted = pbkdf2Sync(prepared, Buffer.from(SALT, 'base64'), 1, 32, 'sha256');
    expect((await deriveKeys(Buffer.from(password), SALT, 1)).clientKey).toEqual(hmac(salted, 'Client Key'));
  });

  it('are derived once for logins that arrive together or later', async () => {
    const derive = (): ReturnType<typeof deriveKeys> => deriveKeys(Buffer.from('shared'), SALT, 4096);
    const [first, second] = await Promise.all([derive(), derive()]);
    expect(second).toBe(first);
    expect(await derive()).toBe(first);
  });

  it('are derived while the event loop runs', async () => {
    const keys = deriveKeys(Buffer.from('slow'), SALT, 300_000).then(() => 'keys');
    expect(await Promise.race([keys, new Promise((resolve) => setImmediate(resolve, 'loop'))])).toBe('loop');
  });

  it('are not kept for a wrong guess', async () => {
    const verifier = await deriveKeys(Buffer.from('right'), SALT, 1);
    const guess = await deriveKeys(Buffer.from('wrong'), SALT, 1);
    expect(await keysIfCorrect(Buffer.from('wrong'), verifier)).toBeUndefined();
    expect(await deriveKeys(Buffer.from('wrong'), SALT, 1)).not.toBe(guess);
    expect(await keysIfCorrect(Buffer.from('right'), verifier)).toBe(verifier);
  });
});

describe('SCRAM messages', () => {
  it.each(['n,a=admin,n=,r=x', 'n,,m=must,n=,r=x', 'n,,n=,r=', 'n,,n=,r=a b', 'n,,n=,r=x\n', 'x,,n=,r=x', ''])(
    'refuse the client-first-message %j',
    (text: string) => expect(() => parseClientFirst(text)).toThrow('malformed SCRAM client-first-message'),
  );

  it.each(['0', '-1', '1e3', '1000001', '9'.repeat(400)])('refuse the iteration count %.10s', (count: string) => {
    expect(() => parseServerFirst(`r=x,s=${SALT},i=${count}`)).toThrow(AuthError);
  });

  it('pass over optional extensions', () => {
    expect(parseClientFirst('y,,n=,r=abc,x=1')).toEqual({ header: 'y,,', bare: 'n=,r=abc,x=1', nonce: 'abc' });
  });

  it.each<[string, (text: string) => unknown]>([
    [CLIENT_FIRST, parseClientFirst],
    [SERVER_FIRST, parseServerFirst],
    [CLIENT_FINAL, (text: string): void => expect(parseClientFinal(text).proof).toHaveLength(32)],
    [SERVER_FINAL, (text: string): void => expect(parseServerFinal(text)).toHaveLength(32)],
  ])('parse or refuse any damage to %.12s', (valid: string, parse: (text: string) => unknown) => {
    const junk = fc.string({ unit: fc.constantFrom(...',=prsicv09+/\0\n\xff'), maxLength: 6 });
    const property = fc.property(fc.nat(valid.length), fc.nat(6), junk, (at: number, cut: number, text: string) => {
      try {
        parse(valid.slice(0, at) + text + valid.slice(at + cut));
      } catch (error) {
        expect(error).toMatchObject({ code: '08P01' });
      }
    });
    fc.assert(property, { seed: 7677, numRuns: 2000 });
  });
});

describe('the channel binding of a certificate', () => {
  it.each<[CertificateOptions['algorithm'], string, string | undefined]>([
    ['ECDSA', 'SHA-1', 'sha256'],
    ['ECDSA', 'SHA-256', 'sha256'],
    ['ECDSA', 'SHA-384', 'sha384'],
    ['RSASSA-PKCS1-v1_5', 'SHA-512', 'sha512'],
    ['RSA-PSS', 'SHA-384', 'sha384'],
    ['Ed25519', 'SHA-512', undefined],
  ])('signed with %s and %s uses %s', async (algorithm, hash: string, expected: string | undefined) => {
    const { raw } = new X509Certificate((await makeCertificate('db', { algorithm, hash })).cert);
    expect(endPointHash(raw)).toEqual(expected && createHash(expected).update(raw).digest());
  });
});
