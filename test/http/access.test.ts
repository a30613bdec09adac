import { expect, test, vi } from 'vitest';
import type { ProbeView } from '../../src/admin/http/probes.ts';
import { Routes } from '../../src/admin/http/routes.ts';
import { md5Hash } from '../../src/auth/secret.ts';
import { splitListenAddress } from '../../src/config/listen-address.ts';
import { loadConfig } from '../../src/config/load.ts';
import { configureLog } from '../../src/telemetry/log.ts';
import { verifierOf } from '../auth/logins.ts';
import { snapshot } from './snapshots.ts';
import { basic } from './support.ts';

/** Only ever a field of a made-up request. */
const REMOTE = '192.0.2.7';
const PASSWORD = 'pä:ss';
const VERIFIER = await verifierOf(PASSWORD);

configureLog({ quiet: true });

function site(address = '0.0.0.0', overrides: Record<string, string> = {}) {
  const users = { stats_users: 'plain, md5, empty, unlisted', admin_users: 'scram', ...overrides };
  const secrets = new Map([
    ['plain', PASSWORD],
    ['md5', `md5${md5Hash(PASSWORD, 'md5')}`],
    ['scram', VERIFIER],
    ['empty', ''],
    ['app', PASSWORD],
  ]);
  const config = { ...loadConfig({ url: 'postgres://app:x@127.0.0.1/app', env: {}, overrides: users }), secrets };
  const proxy = { config, shuttingDown: false } as unknown as ProbeView;
  const take = vi.fn(async () => snapshot());
  const routes = new Routes(proxy, take, { host: 'Pooler.test', address });
  const ask = (target: string, peer: string | undefined, headers: Record<string, string | undefined> = {}) =>
    routes.answer({ method: 'GET', target, peer, headers });
  return { take, ask, status: (...args: Parameters<typeof ask>) => ask(...args).then(({ status }) => status) };
}

test.each(['/', '/status.json', '/assets/page.css'])('off loopback, %s asks for a password', async (path) => {
  const { ask, take } = site();
  for (const peer of [REMOTE, `::ffff:${REMOTE}`, '2001:db8::1', '::127.0.0.1', undefined]) {
    const reply = await ask(path, peer, { host: 'localhost' });
    expect(reply).toMatchObject({ status: 401, headers: { 'WWW-Authenticate': expect.stringMatching(/^Basic /) } });
  }
  expect(take).not.toHaveBeenCalled();
});

test.each(['plain', 'md5', 'scram'])('a stored %s secret admits its password and no other', async (user) => {
  const { status } = site();
  expect(await status('/status.json', REMOTE, { authorization: basic(user, PASSWORD) })).toBe(200);
  for (const wrong of ['', 'pä', `md5${md5Hash(PASSWORD, 'md5')}`]) {
    expect(await status('/status.json', REMOTE, { authorization: basic(user, wrong) })).toBe(401);
  }
});

test.each([
  ['an ordinary user', basic('app', PASSWORD)],
  ['a stats user with an empty secret', basic('empty', '')],
  ['a stats user who is not in auth_file', basic('unlisted', PASSWORD)],
  ['another scheme', 'Bearer abc'],
  ['a header with no colon in it', 'Basic !!!'],
])('%s is refused, even under auth_type = any', async (_, authorization) => {
  expect(await site('0.0.0.0', { auth_type: 'any' }).status('/', REMOTE, { authorization })).toBe(401);
});

test('guesses past a short line are turned away, and the line empties again', async () => {
  const { status } = site();
  const attempt = (password: string) => status('/', REMOTE, { authorization: basic('plain', password) });
  const answers = await Promise.all(Array.from({ length: 40 }, () => attempt('wrong')));
  expect(answers).toEqual([...Array(32).fill(401), ...Array(8).fill(429)]);
  expect(await attempt(PASSWORD)).toBe(200);
});

test.each([
  ['localhost:9127', 200],
  ['127.0.0.1', 200],
  ['[::1]:9127', 200],
  ['pooler.TEST:9127', 200],
  [undefined, 200],
  ['rebound.example:9127', 403],
  ['localhost.rebound.example', 403],
  ['127.0.0.1.rebound.example', 403],
  ['', 403],
])('on loopback, Host %s gets %i', async (host, expected) => {
  const { status } = site('127.0.0.1');
  for (const peer of ['127.0.0.1', '::1', '::ffff:127.0.0.1']) expect(await status('/', peer, { host })).toBe(expected);
  expect(await status('/metrics', '127.0.0.1', { host })).toBe(expected);
});

test('a request that a local proxy has relayed needs the password too', async () => {
  const { status } = site('127.0.0.1');
  const headers = { host: 'status.example', 'x-forwarded-for': REMOTE };
  expect(await status('/', '127.0.0.1', { ...headers, host: 'localhost' })).toBe(401);
  expect(await status('/', '127.0.0.1', { ...headers, authorization: basic('plain', PASSWORD) })).toBe(200);
});

test('probes and metrics need no password, and probes take no snapshot', async () => {
  const { status, take } = site();
  const headers = { host: 'pgweir.example' };
  for (const path of ['/livez', '/readyz', '/primary']) expect(await status(path, REMOTE, headers)).toBe(200);
  expect(take).not.toHaveBeenCalled();
  expect(await Promise.all([1, 2, 3].map(() => status('/metrics', REMOTE, headers)))).toEqual([200, 200, 200]);
  expect(take).toHaveBeenCalledOnce();
});

test('http_listen takes a host and a port, and says so of anything else', () => {
  expect(['localhost:1', '[::1]:2', '*:3', ':4'].map(splitListenAddress)).toEqual([
    { host: 'localhost', port: 1 },
    { host: '::1', port: 2 },
    { host: undefined, port: 3 },
    { host: undefined, port: 4 },
  ]);
  for (const http_listen of ['9127', 'localhost', '::1', '/tmp:9127']) {
    expect(() => site('', { http_listen })).toThrow(/http_listen.*is not host:port/);
  }
});
