import type { Socket } from 'node:net';
import { createServer } from 'node:tls';
import { expect, test } from 'vitest';
import { startPgweir } from '../harness/index.ts';
import { listen } from '../harness/listener.ts';
import { makeCertificate, scratchFile } from './certificates.ts';

const ca = await makeCertificate('directory ca');
const site = await makeCertificate('directory', { issuer: ca, altNames: ['127.0.0.1', 'localhost'] });

const TLS_STARTS = '300c02010278070a010004000400';
/** The same, with a length of four bytes, as Active Directory writes it. */
const TLS_STARTS_LONG_FORM = '30840000000c02010278070a010004000400';
/** A successful BindResponse that lacks its last field, which is as long as a whole refusal. */
const OPEN_SUCCESS = '301a02010361150a01000400040e';
const SUCCESS = 0;
const INVALID_CREDENTIALS = 49;

const bindResponse = (id: number, result: number) => Buffer.of(0x30, 12, 2, 1, id, 0x61, 7, 10, 1, result, 4, 0, 4, 0);

/** Answers a bind under TLS with `result`. With `startTlsReply`, it begins in clear. */
async function startDirectory(result: number, startTlsReply?: string) {
  const names: unknown[] = [];
  const secure = createServer({ cert: site.cert, key: site.key }, (socket) => {
    names.push((socket as { servername?: unknown }).servername);
    socket.on('error', () => {}).once('data', (bind) => socket.write(bindResponse(bind[4], result)));
  });
  const { port } = await listen((socket: Socket) => {
    socket.on('error', () => {});
    if (startTlsReply === undefined) return void secure.emit('connection', socket);
    socket.once('data', () => {
      socket.write(Buffer.from(startTlsReply, 'hex'));
      secure.emit('connection', socket);
    });
  });
  return { port, names };
}

function startWith(options: string) {
  const hba = scratchFile(`host all all all ldap ${options} ldapprefix="uid="\n`);
  return startPgweir({
    settings: { auth_type: 'hba', auth_hba_file: hba },
    env: { NODE_EXTRA_CA_CERTS: ca.certFile, NODE_OPTIONS: '--dns-result-order=ipv4first' },
  });
}

test.each([TLS_STARTS, TLS_STARTS_LONG_FORM])('a bind follows the StartTLS reply %s', async (reply) => {
  const { port, names } = await startDirectory(SUCCESS, reply);
  const pgweir = await startWith(`ldapserver=localhost ldapport=${port} ldaptls=1`);
  expect(await pgweir.console('SHOW VERSION')).toHaveLength(1);
  expect(names).toEqual(['localhost']);
});

test.each([
  ['part of a message', OPEN_SUCCESS],
  ['a whole message', bindResponse(3, SUCCESS).toString('hex')],
])('%s in clear after the StartTLS reply refuses the login', async (_name, extra) => {
  const { port } = await startDirectory(INVALID_CREDENTIALS, TLS_STARTS + extra);
  const pgweir = await startWith(`ldapserver=127.0.0.1 ldapport=${port} ldaptls=1`);
  await expect(pgweir.console('SHOW VERSION')).rejects.toThrow('LDAP authentication failed');
  await pgweir.waitForLog('unencrypted data after the StartTLS response');
});

test.each([
  ['localhost', 'localhost'],
  ['127.0.0.1', false],
])('ldaps to %s sends the server name %s', async (host, name) => {
  const { port, names } = await startDirectory(SUCCESS);
  const pgweir = await startWith(`ldapserver=${host} ldapport=${port} ldapscheme=ldaps`);
  expect(await pgweir.console('SHOW VERSION')).toHaveLength(1);
  expect(names).toEqual([name]);
});
