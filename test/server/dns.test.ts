import { lookup } from 'node:dns/promises';
import { expect, test, vi } from 'vitest';
import { DEFAULT_SETTINGS } from '../../src/config/settings.ts';
import { refreshHosts, resolveHost, watchAddress } from '../../src/pool/dns.ts';
import { waitFor } from '../harness/index.ts';

vi.mock('node:dns/promises', () => ({ lookup: vi.fn() }));

function answerWith(...addresses: string[]) {
  const found = addresses.map((address) => ({ address, family: 4 }));
  vi.mocked(lookup).mockReset();
  vi.mocked(lookup).mockImplementation(
    async () => (found.length > 0 ? found : Promise.reject(new Error('no'))) as never,
  );
}

test('the addresses of a name take turns, from one lookup', async () => {
  answerWith('192.0.2.1', '192.0.2.2');
  const turns = await Promise.all([1, 2, 3].map(() => resolveHost('pair.test', DEFAULT_SETTINGS)));
  expect(turns).toEqual(['192.0.2.1', '192.0.2.2', '192.0.2.1']);
  expect(lookup).toHaveBeenCalledTimes(1);
});

test('a failure is remembered for dns_nxdomain_ttl', async () => {
  const settings = { ...DEFAULT_SETTINGS, dns_nxdomain_ttl: 300 };
  answerWith();
  await expect(resolveHost('late.test', settings)).rejects.toThrow('server DNS lookup failed');
  answerWith('192.0.2.1');
  await expect(resolveHost('late.test', settings)).rejects.toThrow('server DNS lookup failed');
  expect(await waitFor(() => resolveHost('late.test', settings))).toBe('192.0.2.1');
});

test('a connection hears when its name has moved, but not when a lookup merely fails', async () => {
  const settings = { ...DEFAULT_SETTINGS, dns_max_ttl: 0, dns_nxdomain_ttl: 0 };
  const gone: string[] = [];
  for (const address of ['192.0.2.1', '192.0.2.2']) watchAddress('moving.test', address, () => gone.push(address));
  answerWith();
  await resolveHost('moving.test', settings).catch(() => {});
  expect(gone).toEqual([]);
  answerWith('192.0.2.2', '192.0.2.3');
  await waitFor(() => {
    refreshHosts(settings);
    return gone.length > 0;
  });
  expect(gone).toEqual(['192.0.2.1']);
});
