import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import type { LookupFunction } from 'node:net';

const running: Map<string, Promise<LookupAddress[]>> = new Map();

/** getaddrinfo cannot be called off, and holds one of libuv's two slow threads, so callers join the one that runs. */
export function lookUpShared(host: string): Promise<LookupAddress[]> {
  let found = running.get(host);
  if (found === undefined) {
    found = lookup(host, { all: true }).finally((): unknown => running.delete(host));
    running.set(host, found);
  }
  return found;
}

/** The same, as the `lookup` option of a socket. */
export const socketLookup: LookupFunction = (host, { all }, done): void => {
  lookUpShared(host).then(
    (found): void => {
      const { address, family } = found[0] as LookupAddress;
      done(null, all ? found : address, family);
    },
    (error: NodeJS.ErrnoException): void => done(error, []),
  );
};
