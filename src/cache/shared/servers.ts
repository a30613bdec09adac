import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { Settings } from '../../config/settings.ts';
import { Sealer } from './entry.ts';
import { Memcached } from './memcached.ts';

/** The configured memcached servers and secret, which all databases use. Nothing is opened before the first tick. */
export class Servers {
  /** Undefined while there are no servers. */
  sealer: Sealer | undefined = undefined;
  timeoutMs = 0;
  all: readonly Memcached[] = [];
  private configured: readonly unknown[] = [];

  configure(settings: Settings): void {
    const {
      result_cache_memcached: addresses,
      result_cache_memcached_secret: secret,
      result_cache_memcached_timeout: timeoutMs,
    } = settings;
    if (isDeepStrictEqual(this.configured, [addresses, secret, timeoutMs])) return;
    this.close();
    this.configured = [addresses, secret, timeoutMs];
    this.timeoutMs = timeoutMs;
    this.all = [...new Set(addresses)].map((address): Memcached => new Memcached(address, timeoutMs));
    this.sealer = addresses.length === 0 ? undefined : new Sealer(secret);
  }

  tick(now: number): void {
    for (const server of this.all) server.tick(now);
  }

  /** By rendezvous hashing: the order of the list does not matter, and a new server takes only its share of names. */
  homeOf(name: string): Memcached | undefined {
    if (this.all.length < 2) return this.all[0];
    const scores = this.all.map(({ address }): number =>
      createHash('sha256').update(`${address} ${name}`).digest().readUIntBE(0, 6),
    );
    return this.all[scores.indexOf(Math.max(...scores))];
  }

  close(): void {
    for (const server of this.all) server.close();
    this.all = this.configured = [];
    this.sealer = undefined;
  }
}
