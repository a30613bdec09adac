import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { freePort } from '../harness/index.ts';
import { makeCertificate, scratch, scratchFile } from './certificates.ts';
import { policyFor } from './configs.ts';
import { attempt, loginOf, type Outcome } from './logins.ts';

const SLAPD = '/usr/sbin/slapd';
const BASE = 'dc=weir,dc=test';

const person = (uid: string, surname: string): string =>
  `dn: uid=${uid},${BASE}\nobjectClass: inetOrgPerson\nuid: ${uid}\ncn: ${uid}\nsn: ${surname}\n` +
  `mail: ${uid}@weir.test\nuserPassword: ${uid}-secret\n`;

const ca = await makeCertificate('directory ca');
const site = await makeCertificate('directory', { issuer: ca, altNames: ['127.0.0.1'] });
const [port, tlsPort] = [await freePort(), await freePort()];
const SERVER = `ldapserver=127.0.0.1 ldapport=${port}`;
const PATTERN = `ldapprefix="uid=" ldapsuffix=",${BASE}"`;
const SEARCH = `${SERVER} ldapbasedn="${BASE}"`;

async function startDirectory(): Promise<ChildProcess> {
  mkdirSync(join(scratch, 'entries'));
  const config = scratchFile(
    [
      ...['core', 'cosine', 'inetorgperson'].map((schema) => `include /etc/ldap/schema/${schema}.schema`),
      `TLSCertificateFile ${site.certFile}`,
      `TLSCertificateKeyFile ${site.keyFile}`,
      'database ldif',
      `directory ${join(scratch, 'entries')}`,
      `suffix "${BASE}"\n`,
    ].join('\n'),
  );
  const root = `dn: ${BASE}\nobjectClass: dcObject\nobjectClass: organization\ndc: weir\no: weir\n`;
  const input = [root, person('ann', 'twin'), person('bob', 'twin')].join('\n');
  execFileSync(SLAPD, ['-T', 'add', '-f', config], { input, stdio: 'pipe' });
  const urls = `ldap://127.0.0.1:${port} ldaps://127.0.0.1:${tlsPort}`;
  return spawn(SLAPD, ['-d', '0', '-f', config, '-h', urls], { stdio: 'ignore' });
}

function logIn(options: string, user: string, password: string): Promise<Outcome> {
  return attempt(loginOf(policyFor(`host all all all ldap ${options}`), undefined, { user }), password);
}

describe.skipIf(!existsSync(SLAPD))("LDAP (needs Debian's slapd package)", () => {
  let slapd: ChildProcess | undefined;

  beforeAll(async () => {
    slapd = await startDirectory();
    await vi.waitFor(() => once(connect(port, '127.0.0.1').end(), 'connect'), 8000);
  });

  afterAll(async () => {
    if (slapd?.kill()) await once(slapd, 'exit');
  });

  it.each([
    ['a simple bind', `${SERVER} ${PATTERN}`, 'ann'],
    ['a search', SEARCH, 'ann'],
    ['a search by attribute', `${SEARCH} ldapsearchattribute=mail`, 'ann@weir.test'],
    ['a search by a bare filter', `${SEARCH} ,ldapsearchfilter="uid=$username"`, 'ann'],
    ['a search as a service', `${SEARCH} ldapbinddn="uid=bob,${BASE}" ldapbindpasswd=bob-secret`, 'ann'],
    ['a URL', `ldapurl="ldap://127.0.0.1:${port}/${BASE}??sub?(|(uid=$username)(mail=$username))"`, 'ann@weir.test'],
  ])('checks the password with %s', async (_name, options, user) => {
    expect((await logIn(options, user, 'ann-secret')).accepted).toEqual({ method: 'ldap', password: 'ann-secret' });
    expect((await logIn(options, user, 'bob-secret')).refused).toMatchObject({
      code: '28000',
      message: `LDAP authentication failed for user "${user}"`,
      reason: expect.stringContaining('InvalidCredentials'),
    });
  });

  it('moves on from a server that does not answer', async () => {
    const mute = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
    await once(mute, 'listening');
    const servers = `127.0.0.1:${(mute.address() as AddressInfo).port} 127.0.0.1:${port}`;
    const { accepted } = await logIn(`ldapserver="${servers}" ${PATTERN}`, 'ann', 'ann-secret');
    mute.close();
    expect(accepted?.method).toBe('ldap');
  });

  it.each([
    ['an unknown user', SEARCH, 'cy', 'found no entry'],
    ['a name that two entries have', `${SEARCH} ldapsearchattribute=sn`, 'twin', 'several entries'],
    ['a wildcard in the name', SEARCH, 'a*', 'special in LDAP'],
    ['a comma in the name', `${SERVER} ${PATTERN}`, 'ann,ou=x', 'special in LDAP'],
    ['a name that would start a SASL bind', `${SERVER} ldapprefix=""`, 'EXTERNAL', 'SASL mechanism'],
    ['an untrusted server under StartTLS', `${SERVER} ${PATTERN} ldaptls=1`, 'ann', 'certificate'],
    ['an untrusted ldaps server', `ldapurl="ldaps://127.0.0.1:${tlsPort}/${BASE}?uid?sub"`, 'ann', 'certificate'],
  ])('refuses %s', async (_name, options, user, reason) => {
    expect((await logIn(options, user, 'ann-secret')).refused?.reason).toContain(reason);
  });
});
