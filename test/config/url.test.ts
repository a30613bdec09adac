import { expect, test } from 'vitest';
import type { Config } from '../../src/config/config.ts';
import { loadConfig } from '../../src/config/load.ts';
import { problemsOf } from './files.ts';

const fromUrl = (url: string, env: Record<string, string> = {}): Config => loadConfig({ url, env });

test('a URL gives a transaction pool on loopback for its user', () => {
  const config = loadConfig({ env: { DATABASE_URL: 'postgresql://app:p%2Fw@d+#@db.internal:5433/shop' } });
  expect(config.settings).toMatchObject({
    pool_mode: 'transaction',
    listen_addr: ['127.0.0.1'],
    listen_port: 6432,
    auth_type: 'scram-sha-256',
    admin_users: ['app'],
  });
  expect([...config.secrets]).toEqual([['app', 'p/w@d+#']]);
  expect([...config.databases.values()]).toEqual([{ name: '*', hosts: ['db.internal'], port: 5433, replicas: [] }]);
  expect(config.notices).toEqual([]);
});

test.each([
  ['postgres://u:p@a:1,b:1/d', ['a', 'b'], 1],
  ['postgres://u:p@[::1]:2', ['::1'], 2],
  ['postgres://u:p@%2Frun%2Fpg/d', ['/run/pg'], 5432],
  ['postgres:///d?host=/run/pg&port=3&user=u&password=p', ['/run/pg'], 3],
  ['postgres://u:p@:4/d', ['localhost'], 4],
  ['"postgres://u:p@a/d"\n', ['a'], 5432],
])('%j names its server', (url, hosts, port) => {
  expect(fromUrl(url).databases.get('*')).toMatchObject({ hosts, port });
});

test.each([
  ['', 'prefer', ''],
  ['sslmode=disable', 'disable', ''],
  ['ssl=true', 'require', ''],
  ['sslmode=require&sslrootcert=/ca.crt', 'verify-ca', '/ca.crt'],
  ['sslrootcert=system', 'verify-full', ''],
  ['sslmode=require&channel_binding=require', 'verify-full', ''],
])('?%s connects with sslmode %s', (query, mode, roots) => {
  expect(fromUrl(`postgres://u:p@h/d?${query}`).settings).toMatchObject({
    server_tls_sslmode: mode,
    server_tls_ca_file: roots,
  });
});

test('parameters may be settings or database keys, and any other gets a notice', () => {
  const config = fromUrl('postgres://u:p@h/d?result_cache=on&replicas=r&schema=public');
  expect(config.settings.result_cache).toBe(true);
  expect(config.databases.get('*')?.replicas).toEqual([{ host: 'r', port: 5432, weight: 1 }]);
  expect(config.notices).toEqual(['URL: the parameter schema is ignored']);
});

test('a URL without a password is served on loopback only, unless trust is asked for', () => {
  const url = 'postgres://u@h/d';
  expect(fromUrl(url).notices).toEqual(['URL: any local program can log in as "u" without a password']);
  expect(problemsOf(() => fromUrl(url, { PGWEIR_LISTEN_ADDR: '*' }))).toEqual([
    expect.stringContaining('PGWEIR_AUTH_TYPE'),
  ]);
  expect(fromUrl(url, { PGWEIR_LISTEN_ADDR: '*', PGWEIR_AUTH_TYPE: 'trust' }).settings.auth_type).toBe('trust');
  expect(fromUrl(url, { PGPASSWORD: 'p' }).secrets.get('u')).toBe('p');
});

test.each([
  ['mysql://u:hunter2@h/d', 'expected postgres://'],
  ['postgres://u:hunter2/x@h/d', 'percent-encode'],
  ['postgres://u:1?hunter2@h/d', 'percent-encode'],
  ['postgres://u:hunter2', 'percent-encode'],
  ['postgres://u:hunter2%@h/d', '%25'],
  ['postgres://u:hunter2@a:1,b:2/d', 'share one port'],
  ['postgres://u:hunter2@h/d?sslmode=required', 'did you mean "require"'],
  ['postgres://u:p@h/d?sslpassword=hunter2', 'affects security'],
])('%s is refused without its password', (url, cause) => {
  const problems = problemsOf(() => fromUrl(url));
  expect(problems).toEqual([expect.stringContaining(cause)]);
  expect(problems[0]).not.toContain('hunter2');
});
