import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { type ConnectionOptions, connect as connectTls, type TLSSocket } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { makeCertificate, scratchFile } from '../auth/certificates.ts';
import {
  type Address,
  Client,
  cleanUpLater,
  connect,
  dial,
  msg,
  needTool,
  openSocket,
  runTool,
  startCluster,
  startPgweir,
} from '../harness/index.ts';
import { listen } from '../harness/listener.ts';

const ca = await makeCertificate('ca');
const stranger = await makeCertificate('stranger');
const site = await makeCertificate('site', { issuer: ca, altNames: ['localhost'] });
const user = await makeCertificate('postgres', { issuer: ca });

const cluster = await startCluster();
const { primary } = cluster;
// The server writes the files itself, since it wants to own its key.
for (const [file, pem] of Object.entries({ 'server.crt': site.cert, 'server.key': site.key })) {
  await primary.sql(`COPY (SELECT unnest(string_to_array('${pem}', E'\\n'))) TO PROGRAM 'umask 077; cat > ${file}'`);
}
await primary.configure({ ssl: 'on' });
await primary.sql('SELECT pg_reload_conf()');
await primary.until("SELECT current_setting('ssl')::bool");

async function secure(address: Address, options: ConnectionOptions = {}, direct = false) {
  const plain = openSocket(address);
  cleanUpLater(() => plain.destroy());
  await once(plain, 'connect');
  if (!direct) {
    plain.write(msg.sslRequest());
    if (String(await once(plain, 'data')) !== 'S') throw new Error('TLS was declined');
  }
  const socket = connectTls({ socket: plain, ca: ca.cert, servername: 'localhost', ...options });
  await once(socket, 'secureConnect');
  return new Client(socket, address).login();
}

const works = (login: Promise<Client>) => login.then((client) => client.value('SELECT 1')).then(Boolean, () => false);

const nameShownTo = (client: Client) => (client.socket as TLSSocket).getPeerCertificate().subject.CN;

describe('with clients', () => {
  const files = {
    client_tls_cert_file: site.certFile,
    client_tls_key_file: site.keyFile,
    client_tls_ca_file: ca.certFile,
  };
  const start = (settings = {}) =>
    startPgweir({ cluster, settings: { client_tls_sslmode: 'require', ...files, ...settings } });

  test.each([
    ['disable', 'plain'],
    ['allow', 'plain anonymous certified'],
    ['prefer', 'plain anonymous certified'],
    ['require', 'anonymous certified'],
    ['verify-ca', 'certified'],
    ['verify-full', 'certified'],
  ])('%s admits: %s', async (mode, expected) => {
    const pgweir = await start({ client_tls_sslmode: mode });
    const admitted = [
      (await works(pgweir.connect())) && 'plain',
      (await works(secure(pgweir))) && 'anonymous',
      (await works(secure(pgweir, { cert: user.cert, key: user.key }))) && 'certified',
    ];
    expect(admitted.filter(Boolean).join(' ')).toBe(expected);
    expect(await works(connect({ host: pgweir.directory, port: pgweir.port }))).toBe(true);
  });

  test('auth_type = cert takes a certificate only from the authority, and only for its own name', async () => {
    const pgweir = await start({ auth_type: 'cert', client_tls_sslmode: 'verify-full' });
    const selfMade = await makeCertificate('postgres');
    const outcomes = [user, site, selfMade].map(({ cert, key }) => works(secure(pgweir, { cert, key })));
    expect(await Promise.all(outcomes)).toEqual([true, false, false]);
  });

  test('direct TLS works with the ALPN name, and not without', async () => {
    const pgweir = await start();
    const client = await secure(pgweir, { ALPNProtocols: ['postgresql'] }, true);
    expect(await client.value("SELECT length(repeat('x', 300000) || '')")).toBe('300000');
    expect(await works(secure(pgweir, {}, true))).toBe(false);
  });

  test('psql binds its SCRAM proof to the certificate', async (context) => {
    const psql = needTool(context, 'psql');
    const pgweir = await start({ auth_type: 'scram-sha-256' });
    const target = 'sslmode=require channel_binding=require';
    expect(await runTool(psql, pgweir, ['-XAtc', 'SELECT 7', target])).toBe('7\n');
  });

  test('bytes sent along with the request for TLS are never taken as encrypted', async () => {
    const pgweir = await start();
    const client = await dial(pgweir);
    client.send(msg.sslRequest(), msg.startup({ user: 'postgres' }));
    await pgweir.waitForLog('received unencrypted data after SSL request');
    expect(pgweir.logsMatching('login attempt')).toEqual([]);
  });

  test('SET changes a key and its certificate together, once both are given', async () => {
    const pgweir = await start({ client_tls_sslmode: 'allow' });
    const renewed = await makeCertificate('renewed', { issuer: ca, altNames: ['localhost'] });
    await expect(pgweir.console("SET client_tls_key_file = '/absent'")).rejects.toThrow('SET failed');
    await pgweir.console(`SET client_tls_key_file = '${renewed.keyFile}'`);
    expect(nameShownTo(await secure(pgweir))).toBe('site');
    await pgweir.console(`SET client_tls_cert_file = '${renewed.certFile}'`);
    expect(nameShownTo(await secure(pgweir))).toBe('renewed');
  });

  test('a reload brings in a new certificate, and open connections go on', async () => {
    const [cert, key] = [scratchFile(site.cert), scratchFile(site.key)];
    const pgweir = await start({ client_tls_cert_file: cert, client_tls_key_file: key, client_tls_sslmode: 'allow' });
    const before = await secure(pgweir);
    const renewed = await makeCertificate('renewed', { issuer: ca, altNames: ['localhost'] });
    copyFileSync(renewed.certFile, cert);
    await expect(pgweir.console('RELOAD')).rejects.toMatchObject({ code: 'F0000' });
    expect(nameShownTo(await secure(pgweir))).toBe('site');
    copyFileSync(renewed.keyFile, key);
    await pgweir.console('RELOAD');
    expect(nameShownTo(await secure(pgweir))).toBe('renewed');
    expect(await before.value('SELECT 1')).toBe('1');
    expect((await pgweir.console('SHOW CLIENTS'))[0]?.tls).toMatch(/^TLSv1\.3\/TLS_/);
  });
});

describe('with servers', () => {
  const ENCRYPTED = 'SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()';

  test.each([
    ['disable', '127.0.0.1', stranger, 'f'],
    ['allow', '127.0.0.1', stranger, 't'],
    ['prefer', '127.0.0.1', stranger, 't'],
    ['require', '127.0.0.1', stranger, 't'],
    ['verify-ca', '127.0.0.1', ca, 't'],
    ['verify-ca', 'localhost', stranger, 'refused'],
    ['verify-full', 'localhost', ca, 't'],
    ['verify-full', '127.0.0.1', ca, 'refused'],
  ])('case %#: %s to %s', async (mode, host, authority, expected) => {
    const settings = { server_tls_sslmode: mode, server_tls_ca_file: authority.certFile };
    const pgweir = await startPgweir({ cluster, settings, databases: { postgres: { host } } });
    const outcome = pgweir.connect().then((client) => client.value(ENCRYPTED));
    expect(await outcome.catch(() => 'refused')).toBe(expected);
  });

  test('verify-full checks each host of a list against its own name', async () => {
    const settings = { server_tls_sslmode: 'verify-full', server_tls_ca_file: ca.certFile };
    const pgweir = await startPgweir({ cluster, settings, databases: { postgres: { host: 'localhost,127.0.0.1' } } });
    const clients = [await pgweir.connect(), await pgweir.connect()];
    for (const client of clients) expect(await client.value(ENCRYPTED)).toBe('t');
    expect(pgweir.logsMatching(/closing because: .*127\.0\.0\.1/)).toHaveLength(1);
  });

  test('a change of TLS settings replaces the backends', async () => {
    const pgweir = await startPgweir({
      cluster,
      settings: { server_tls_sslmode: 'disable', pool_mode: 'transaction' },
    });
    const client = await pgweir.connect();
    expect(await client.value(ENCRYPTED)).toBe('f');
    await pgweir.rewriteConfig({ settings: { server_tls_sslmode: 'require' } });
    await pgweir.console('RELOAD');
    expect(await client.value(ENCRYPTED)).toBe('t');
  });

  test.each([
    ['N', 'server refused SSL'],
    ['Sinjected', 'received unencrypted data after SSL response'],
  ])('under require, the answer %j fails the login', async (answer, reason) => {
    const server = await listen((socket) => socket.once('data', () => socket.write(answer)));
    const pgweir = await startPgweir({ server, settings: { server_tls_sslmode: 'require' } });
    await expect(pgweir.connect()).rejects.toThrow(reason);
  });
});
