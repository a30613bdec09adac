import { userInfo } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { type AuthPolicyError, loadAuthPolicy } from '../../src/auth/policy.ts';
import type { Config } from '../../src/config/config.ts';
import { nativeCallsAvailable } from '../../src/protocol/socket-options.ts';
import { scratch, scratchFile } from './certificates.ts';
import { configOf, type Ini, policyFor } from './configs.ts';
import { attempt, loginOf, verifierOf } from './logins.ts';

const VERIFIER = await verifierOf('secret');

function problemsOf(config: Config): string[] {
  try {
    loadAuthPolicy(config);
    return [];
  } catch (error) {
    return (error as AuthPolicyError).problems;
  }
}

describe('loading the policy', () => {
  it('reports every bad line of both files at once', () => {
    const auth_hba_file = scratchFile('host all all all rejekt\nlocal all all trust\nhost all all all pam');
    const auth_ident_file = scratchFile('# maps\nlonely');
    const problems = problemsOf(configOf({ auth_type: 'hba', auth_hba_file, auth_ident_file }));
    expect(problems.map((problem) => problem.split(': ')[0])).toEqual([
      `${auth_ident_file}:2`,
      `${auth_hba_file}:1`,
      `${auth_hba_file}:3`,
    ]);
  });

  it('reads an HBA file that was saved as UTF-16', async () => {
    const policy = policyFor(Buffer.from('\ufeffhost all zoë all trust\r\n', 'utf16le'));
    expect((await attempt(loginOf(policy, '', { user: 'zoë' }), undefined)).accepted).toEqual({ method: 'trust' });
  });

  it.each<[Ini, string]>([
    [{ auth_type: 'hba' }, 'needs auth_hba_file'],
    [{ auth_type: 'hba', auth_hba_file: join(scratch, 'absent') }, 'No such file or directory'],
    [{ auth_type: 'hba', auth_hba_file: scratchFile('# nothing') }, 'nobody could log in'],
    [{ auth_type: 'cert' }, 'needs client_tls_ca_file'],
    [{ auth_type: 'ldap' }, 'auth_ldap_options: LDAP needs ldapserver'],
    [{ auth_type: 'any' }, 'the entry needs user='],
  ])('refuses settings that can never work (%#)', (ini: Ini, problem: string) => {
    expect(problemsOf(configOf(ini))).toEqual([expect.stringContaining(problem)]);
  });

  it('warns of a role that must log in by itself and has only a verifier', () => {
    const secrets = { app: VERIFIER, lookup: VERIFIER };
    expect(loadAuthPolicy(configOf({ auth_user: 'lookup' }, { user: 'app' }, secrets)).warnings).toEqual([
      expect.stringContaining('database "shop": user "app" has only a SCRAM secret'),
      expect.stringContaining('auth_user "lookup" has only a SCRAM secret'),
    ]);
    expect(loadAuthPolicy(configOf({}, { user: 'app', password: 'secret' }, secrets)).warnings).toEqual([]);
  });

  it('warns of a cert rule when no certificate is asked for', () => {
    expect(policyFor('hostssl all all all cert').warnings).toEqual([expect.stringContaining('admits nobody')]);
  });

  it('notes which exchange most users get', () => {
    const configs = [
      configOf({}, {}, { a: VERIFIER, b: VERIFIER, c: 'plain' }),
      configOf({}, {}, { a: VERIFIER, b: 'plain', c: 'plain' }),
      configOf({}, { auth_user: 'lookup' }, { lookup: 'plain' }),
    ];
    expect(configs.map((config) => loadAuthPolicy(config).secretsAreMostlyScram)).toEqual([true, false, true]);
  });
});

describe('a login under HBA rules', () => {
  it.each([
    ['host all ann all reject', 'login rejected'],
    ['local all all trust', 'no authentication method is found'],
  ])('is refused by %j before any lookup', async (rule: string, phrase: string) => {
    const findSecret = (): Promise<never> => Promise.reject(new Error('looked up'));
    expect((await attempt(loginOf(policyFor(rule), '', { findSecret }), 'secret')).refused).toMatchObject({
      code: '28000',
      message: `${phrase} for host "192.0.2.1", user "ann", database "shop", no encryption`,
    });
  });

  describe.skipIf(!nativeCallsAvailable())('by peer (needs Linux and koffi)', () => {
    const { uid, username } = userInfo();

    it.each<[string, string, string, number | undefined, boolean]>([
      ['its own account', 'peer', username, uid, true],
      ['another name', 'peer', 'ann', uid, false],
      ['a mapped name', 'peer map=m', 'ann', uid, true],
      ['a name that the map lacks', 'peer map=m', username, uid, false],
      ["an account other than pgweir's", 'peer', 'nobody', 65534, true],
      ['a uid with no account', 'peer', 'ann', 1_999_999_999, false],
      ['a peer that is unknown', 'peer', username, undefined, false],
    ])('is checked for %s', async (_name, method, user, peer, admitted) => {
      const policy = policyFor(`local all all ${method}`, `m ${username} ann`);
      const login = loginOf(policy, '', { user, address: undefined, peerUid: () => peer });
      const { refused } = await attempt(login, undefined);
      expect(refused?.message).toBe(admitted ? undefined : `unix socket login rejected for user "${user}"`);
    });
  });
});
