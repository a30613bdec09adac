import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type ConnectionOptions, connect, type TLSSocket } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { authenticateClient } from '../../src/auth/client-login.ts';
import { type ClientTls, describeTls, loadClientTls, loadServerTls } from '../../src/auth/tls.ts';
import { FromClient } from '../../src/protocol/codes.ts';
import { Writer } from '../../src/protocol/writer.ts';
import { type Identity, makeCertificate, scratch, scratchFile } from './certificates.ts';
import { channelPair, socketPair } from './channels.ts';
import { type Ini, policyFor, settingsOf } from './configs.ts';
import { attempt, loginOf, policyOf } from './logins.ts';

const ca = await makeCertificate('ca');
const otherCa = await makeCertificate('other ca');
const site = await makeCertificate('site', { issuer: ca, altNames: ['db.test', '127.0.0.1'] });
const ann = await makeCertificate('ann', { issuer: ca, altNames: ['app.test'] });
const foreignAnn = await makeCertificate('ann', { issuer: otherCa });
const expiredAnn = await makeCertificate('ann', { issuer: ca, expired: true });

const LISTENER: Ini = {
  client_tls_sslmode: 'require',
  client_tls_cert_file: site.certFile,
  client_tls_key_file: site.keyFile,
  client_tls_ca_file: ca.certFile,
};

const listener = (ini: Ini = {}): ClientTls => loadClientTls(settingsOf({ ...LISTENER, ...ini })) as ClientTls;
const showing = (identity: Identity | undefined): ConnectionOptions => ({ cert: identity?.cert, key: identity?.key });

/** The client's end, then pgweir's. */
async function accept(ini: Ini, options: ConnectionOptions = {}, direct = false): Promise<[TLSSocket, TLSSocket]> {
  const [near, far] = await socketPair();
  const client = connect({ socket: near, rejectUnauthorized: false, ...options }).on('error', () => undefined);
  return [client, await listener(ini).accept(far, direct)];
}

async function dial(ini: Ini, host: string, serverIni: Ini = {}): Promise<TLSSocket> {
  const [near, far] = await socketPair();
  const accepted = listener(serverIni).accept(far, false);
  return (await Promise.all([loadServerTls(settingsOf(ini)).connect(near, host), accepted]))[0];
}

describe('TLS from clients', () => {
  it('is off, optional or required by sslmode', () => {
    const modes = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'];
    const required = modes.map((client_tls_sslmode) => listener({ client_tls_sslmode })?.required);
    expect(required).toEqual([undefined, false, false, true, true, true]);
  });

  it.each(['verify-ca', 'verify-full'])('under %s admits only a trusted certificate', async (client_tls_sslmode) => {
    const offer = (identity?: Identity): ReturnType<typeof accept> => accept({ client_tls_sslmode }, showing(identity));
    expect((await offer(ann))[1].authorized).toBe(true);
    await expect(offer()).rejects.toThrow('did not return a certificate');
    await expect(offer(foreignAnn)).rejects.toThrow('certificate verify failed');
    await expect(offer(expiredAnn)).rejects.toThrow('certificate has expired');
  });

  it('needs ALPN when it is direct', async () => {
    expect((await accept({}, { ALPNProtocols: ['postgresql'] }, true))[1].alpnProtocol).toBe('postgresql');
    await expect(accept({}, {}, true)).rejects.toThrow('needs the ALPN protocol');
    await expect(accept({}, { ALPNProtocols: ['h2'] }, true)).rejects.toThrow('TLS handshake failed');
  });

  it('takes up a handshake whose first bytes were read and put back', async () => {
    const [near, far] = await socketPair();
    connect({ socket: near, rejectUnauthorized: false })
      .on('error', () => undefined)
      .write('hello');
    const [start] = await once(far, 'data');
    far.pause().unshift(start);
    expect(String(await once(await listener().accept(far, false), 'data'))).toBe('hello');
  });

  it('keeps to the versions and ciphers set', async () => {
    const chacha = 'TLS_CHACHA20_POLY1305_SHA256';
    expect(describeTls((await accept({ client_tls13_ciphers: chacha }))[1])).toBe(`TLSv1.3/${chacha}`);
    const older = { client_tls_protocols: 'tlsv1.2', client_tls_ciphers: 'ECDHE-ECDSA-AES256-GCM-SHA384' };
    expect(describeTls((await accept(older))[1])).toBe('TLSv1.2/ECDHE-ECDSA-AES256-GCM-SHA384');
    await expect(accept({ client_tls_protocols: 'tlsv1.3' }, { maxVersion: 'TLSv1.2' })).rejects.toThrow('protocol');
  });

  it.each(['', 'GET / HTTP/1.1\r\n\r\n'])('fails when the client sends %j and leaves', async (text: string) => {
    const [near, far] = await socketPair();
    near.end(text);
    await expect(listener().accept(far, false)).rejects.toThrow('TLS handshake failed');
  });

  it('ends when plain text arrives after the handshake', async () => {
    const [near, far] = await socketPair();
    const [wire, inner] = await socketPair();
    near.pipe(inner).pipe(near);
    connect({ socket: wire, rejectUnauthorized: false }).on('error', () => undefined);
    const tls = (await listener().accept(far, false)).resume();
    near.write('SELECT 1, in the clear');
    await new Promise((resolve) => tls.on('close', resolve));
    expect(tls.destroyed).toBe(true);
  });

  it.each<[Ini, string]>([
    [{ client_tls_cert_file: join(scratch, 'absent') }, 'absent: No such file or directory'],
    [{ client_tls_key_file: '' }, 'both client_tls_key_file and client_tls_cert_file'],
    [{ client_tls_key_file: ann.keyFile }, 'is not the key of'],
    [{ client_tls_key_file: site.certFile }, 'holds no private key'],
    [{ client_tls_ca_file: scratchFile('') }, 'not in PEM format'],
    [{ client_tls_ca_file: ca.keyFile }, 'client_tls_ca_file holds no valid certificate'],
    [{ client_tls_ca_file: '', client_tls_sslmode: 'verify-ca' }, 'needs client_tls_ca_file'],
    [{ client_tls13_ciphers: 'unknown' }, 'failed to set the TLSv1.3 cipher suites'],
    [{ client_tls_ciphers: 'unknown' }, 'OpenSSL refuses client_tls_ciphers'],
    [{ client_tls_ecdhcurve: 'unknown' }, 'curve'],
  ])('names what is wrong with bad settings (%#)', (ini: Ini, message: string) => {
    expect(() => listener(ini)).toThrow(message);
  });
});

describe('TLS to servers', () => {
  const trusting = (server_tls_sslmode: string, root: Identity): Ini => ({
    server_tls_sslmode,
    server_tls_ca_file: root.certFile,
  });

  it.each([
    ['require', 'wrong.test', otherCa],
    ['verify-ca', 'wrong.test', ca],
    ['verify-full', 'db.test', ca],
    ['verify-full', '127.0.0.1', ca],
  ])('under %s accepts %s', async (mode, host, root) => {
    expect(describeTls(await dial(trusting(mode, root), host))).toMatch(/^TLSv1.3\/TLS_/);
  });

  it.each([
    ['verify-ca', 'db.test', otherCa],
    ['verify-full', 'db.test', otherCa],
    ['verify-full', 'wrong.test', ca],
    ['verify-full', '127.0.0.2', ca],
  ])('under %s refuses %s with the wrong authority or name', async (mode, host, root) => {
    await expect(dial(trusting(mode, root), host)).rejects.toThrow('certificate verify failed');
  });

  it('shows its own certificate', async () => {
    const ini = { server_tls_cert_file: ann.certFile, server_tls_key_file: ann.keyFile };
    expect((await dial(ini, 'db.test', { client_tls_sslmode: 'verify-ca' })).getCertificate()).toMatchObject({
      subject: { CN: 'ann' },
    });
  });

  it('has a fingerprint that follows settings and file contents', () => {
    const server_tls_ca_file = scratchFile(ca.cert);
    const fingerprint = (ini: Ini = {}): string =>
      loadServerTls(settingsOf({ server_tls_ca_file, ...ini })).fingerprint;
    const before = fingerprint();
    expect(fingerprint()).toBe(before);
    expect(fingerprint({ server_tls_sslmode: 'allow' })).not.toBe(before);
    expect(fingerprint({ server_tls_protocols: 'tlsv1.0' })).not.toBe(before);
    writeFileSync(server_tls_ca_file, otherCa.cert);
    expect(fingerprint()).not.toBe(before);
  });
});

describe('channel binding', () => {
  const policy = policyOf('scram-sha-256');

  it('is offered over TLS, and fails when the client saw another certificate', async () => {
    const [client, tls] = await accept({});
    const { accepted, requests } = await attempt(loginOf(policy, 'secret', { tls }), 'secret', client);
    expect([accepted?.method, requests[0]]).toEqual(['scram-sha-256', '10:SCRAM-SHA-256-PLUS\0SCRAM-SHA-256\0\0']);

    const [elsewhere] = await accept({ client_tls_cert_file: ann.certFile, client_tls_key_file: ann.keyFile });
    const { refused } = await attempt(loginOf(policy, 'secret', { tls }), 'secret', elsewhere);
    expect(refused?.message).toBe('SCRAM channel binding check failed');
  });

  it('cannot be stripped from the offer unnoticed', async () => {
    const [, tls] = await accept({});
    const [client, proxy] = channelPair();
    client.write(new Writer().cstring('SCRAM-SHA-256').value(Buffer.from('y,,n=,r=abc')).finish(FromClient.Password));
    await expect(authenticateClient(proxy, loginOf(policy, 'secret', { tls }))).rejects.toThrow('negotiation error');
  });

  it('is not forced on a client that lacks it', async () => {
    const [, tls] = await accept({});
    expect((await attempt(loginOf(policy, 'secret', { tls }), 'secret')).accepted?.method).toBe('scram-sha-256');
  });
});

describe('a client certificate', () => {
  it.each<[string, string, string, Identity | undefined, boolean]>([
    ['its common name', 'cert', 'ann', ann, true],
    ['its DNS name', 'cert', 'app.test', ann, true],
    ['another name', 'cert', 'bob', ann, false],
    ['a mapped name', 'cert map=apps', 'bob', ann, true],
    ['a name that the map lacks', 'cert map=apps', 'ann', ann, false],
    ['a name from another authority', 'cert', 'ann', foreignAnn, false],
    ['a name when none was sent', 'cert', 'ann', undefined, false],
    ['any name beside a password', 'md5 clientcert=verify-ca', 'bob', ann, true],
    ['an untrusted name beside a password', 'md5 clientcert=verify-ca', 'ann', foreignAnn, false],
    ['another name beside a password', 'md5 clientcert=verify-full', 'bob', ann, false],
  ])('is checked for %s', async (_name, method, user, identity, admitted) => {
    const policy = policyFor(`hostssl all all all ${method}`, 'apps app.test bob', LISTENER);
    const [, tls] = await accept({}, showing(identity));
    const { refused } = await attempt(loginOf(policy, 'secret', { tls, user }), 'secret');
    expect(refused?.message).toBe(admitted ? undefined : `certificate authentication failed for user "${user}"`);
  });
});
