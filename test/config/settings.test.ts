import { spawnSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { loadConfig, reloadConfig, withSetting } from '../../src/config/load.ts';
import { DEFAULT_SETTINGS, type SettingName, showSettings } from '../../src/config/settings.ts';
import { folder, load, problemsOf, withoutFolders } from './files.ts';

describe('values', () => {
  test.each<[SettingName, string, unknown]>([
    ['query_timeout', '1.5', 1500],
    ['query_timeout', '250ms', 250],
    ['query_timeout', '2 Min', 120_000],
    ['query_timeout', '0.0001', 1],
    ['tcp_user_timeout', '1000', 1000],
    ['tcp_user_timeout', '2s', 2000],
    ['result_cache_size', '1.5GB', 1_610_612_736],
    ['result_cache_size', '4096', 4096],
    ['result_cache', 'On', true],
    ['log_stats', 'no', false],
    ['unix_socket_mode', '0770', 0o770],
    ['max_client_conn', '0x100', 256],
    ['statement_cost_limit', '1e6', 1_000_000],
    ['auth_type', 'SCRAM-SHA-256', 'scram-sha-256'],
    ['admin_users', 'ann,bob  cy ; not dan', ['ann', 'bob', 'cy']],
    ['proxy_protocol_networks', '10.0.0.0/8, ::1', ['10.0.0.0/8', '::1/128']],
    ['proxy_protocol_networks', 'fe80::%br-1a2b/64', ['fe80::/64']],
    ['logfile', '/logs/a#1.log', '/logs/a#1.log'],
    ['server_reset_query', '', ''],
  ])('%s = %s is understood', (name, text, value) => {
    expect(load(`[pgweir]\n${name} = ${text}`).settings[name]).toEqual(value);
  });

  test.each([
    ['query_timeout = -1', 'is not a time'],
    ['query_timeout = 1,5', 'is not a time'],
    ['query_timeout = 5MB', 'is not a time'],
    ['result_cache_size = 1.5', 'is not a size'],
    ['max_client_conn = 1,000', 'is not a whole number'],
    ['max_client_conn =', 'the value is empty'],
    ['listen_port = 70000', 'from 0 to 65535'],
    ['unix_socket_mode = 770', 'such as 0770'],
    ['health_check_interval = 0', 'above zero'],
    ['proxy_protocol_networks = 10/8', 'is not a network'],
    ['proxy_protocol_networks = 10.0.0.0/33', 'is not a network'],
    ['proxy_protocol_networks = ::ffff:010.0.0.1', 'is not a network'],
    ['proxy_protocol_networks = ::ffff:0xa.0.0.0/104', 'is not a network'],
    ['read_only_port = 6432', 'must differ from listen_port'],
    ['auth_dbname = pgbouncer', 'cannot use the reserved "pgbouncer" database as an auth_dbname'],
    ['auth_type = pam', 'auth_type: pam is not supported'],
  ])('%s is refused', (line, cause) => {
    expect(problemsOf(() => load(`[pgweir]\n${line}`))).toEqual([expect.stringContaining(cause)]);
  });

  test('a setting that does nothing gets a notice', () => {
    expect(withoutFolders(load('[pgweir]\npkt_buf = 8192\nresolv_conf = /r\ntcp_defer_accept = 0').notices)).toEqual([
      'p.ini:2: pkt_buf has no meaning here: pgweir sizes its own buffers',
      'p.ini:3: resolv_conf is not built yet, and has no effect',
    ]);
  });
});

describe('the environment', () => {
  test('wins over the file, and a flag wins over it', () => {
    const env = { PGWEIR_DEFAULT_POOL_SIZE: '2', PGWEIR_VERBOSE: '2' };
    const { settings } = load('[pgweir]\ndefault_pool_size = 1\nverbose = 1', { env, overrides: { verbose: '3' } });
    expect([settings.default_pool_size, settings.verbose]).toEqual([2, 3]);
  });

  test('a misspelt variable gets a notice, and those of a Kubernetes service none', () => {
    const env = {
      PGWEIR_POOL_MOD: 'session',
      PGWEIR_PORT: 'tcp://10.0.0.1:6432',
      PGWEIR_SERVICE_HOST: '10.0.0.1',
      PGWEIR_PORT_6432_TCP_PORT: '6432',
    };
    expect(load('[pgweir]', { env }).notices).toEqual([
      'PGWEIR_POOL_MOD: not a setting, and so ignored; did you mean PGWEIR_POOL_MODE?',
    ]);
  });
});

describe('reload and SET', () => {
  test('a reload undoes removed lines and SETs, and holds what needs a restart', () => {
    const { write } = folder();
    const source = {
      file: write('p.ini', '[pgweir]\nauth_user = a\nlisten_port = 1\n[users]\nann = pool_size=1'),
      env: {},
    };
    const running = withSetting(loadConfig(source), 'Query_Timeout', '2');
    expect(running.settings.query_timeout).toBe(2000);

    write('p.ini', '[pgweir]\nlisten_port = 2\ndefault_pool_size = 3');
    const { settings, users, notices } = reloadConfig(source, running);
    expect(settings).toMatchObject({ auth_user: '', query_timeout: 0, listen_port: 1, default_pool_size: 3 });
    expect(users.size).toBe(0);
    expect(notices).toEqual(['listen_port keeps its value: changing it needs a restart']);
  });

  test('an unchanged file gives an equal value, and a bad one none', () => {
    const { write } = folder();
    const source = { file: write('p.ini', '[pgweir]\nlisten_addr = a,b\n[databases]\n* = host=a'), env: {} };
    const running = loadConfig(source);
    expect(reloadConfig(source, running)).toEqual(running);
    write('p.ini', '[pgweir]\nverbose = 1\nnonsense');
    expect(problemsOf(() => reloadConfig(source, running))).toHaveLength(1);
    expect(running.settings.verbose).toBe(0);
  });

  test('SET conffile chooses the file of the next reload', () => {
    const running = load('[pgweir]');
    const other = folder().write('other.ini', '[pgweir]\nverbose = 1');
    expect(
      reloadConfig({ file: running.file, env: {} }, withSetting(running, 'conffile', other)).settings.verbose,
    ).toBe(1);
  });

  test('SET auth_file reads the file, and SET refuses what a file could not say', () => {
    const config = load('[pgweir]');
    expect(withSetting(config, 'auth_file', folder().write('u', '"a" "b"')).secrets.get('a')).toBe('b');
    expect(withSetting(config, 'listen_port', '1').settings.listen_port).toBe(6432);
    expect(problemsOf(() => withSetting(config, 'verbos', '1'))).toEqual([
      'SET: unknown setting "verbos"; did you mean "verbose"?',
    ]);
  });
});

describe('SHOW CONFIG', () => {
  test('uses the units and NULLs of PgBouncer', () => {
    const rows = showSettings({ ...DEFAULT_SETTINGS, query_timeout: 1500 }).map(Object.values);
    expect(rows).toContainEqual(['query_timeout', '1.5', '0', 'yes']);
    expect(rows).toContainEqual(['unix_socket_mode', '511', '0777', 'no']);
    expect(rows).toContainEqual(['auth_user', null, null, 'yes']);
    expect(rows).toContainEqual(['log_stats', '1', '1', 'yes']);
  });

  test.each(['ldapbindpasswd=hunter2', 'ldapbindpasswd="a hunter2"', '"ldapbindpasswd=a hunter2"'])(
    'masks %s',
    (option) => {
      const rows = showSettings({ ...DEFAULT_SETTINGS, auth_ldap_options: `${option} ldapport=1` });
      expect(rows.find(({ key }) => key === 'auth_ldap_options')?.value).toMatch(
        /^"?ldapbindpasswd=\*\*\*"? ldapport=1$/,
      );
    },
  );
});

test('the reference page matches the table', () => {
  const { status, stderr } = spawnSync(
    process.execPath,
    ['--import', 'tsx', 'scripts/settings-reference.ts', '--check'],
    { encoding: 'utf8' },
  );
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
});
