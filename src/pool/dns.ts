import { lookup } from 'node:dns/promises';
import { LRUCache } from 'lru-cache';
import type { Settings } from '../config/settings.ts';
import { messageOf } from '../protocol/errors.ts';

interface Answer {
  readonly addresses: Promise<readonly string[]>;
  turn: number;
}

const LOOKUP_TIMEOUT_MS = 5000;

const answers: LRUCache<string, Answer> = new LRUCache({ max: 1000 });

/** One address of `host`, each in its turn. Answers and failures are kept for the times that the settings give. */
export async function resolveHost(host: string, settings: Settings): Promise<string> {
  let answer = answers.get(host);
  if (answer === undefined) {
    const fresh: Answer = { addresses: lookUp(host), turn: 0 };
    const keepFor = (ttl: number): unknown =>
      ttl > 0 ? answers.set(host, fresh, { ttl: Math.ceil(ttl) }) : answers.delete(host);
    answers.set(host, fresh);
    fresh.addresses.then(
      (): unknown => keepFor(settings.dns_max_ttl),
      (): unknown => keepFor(settings.dns_nxdomain_ttl),
    );
    answer = fresh;
  }
  const addresses = await answer.addresses;
  return addresses[answer.turn++ % addresses.length] as string;
}

/** A server often listens on IPv4 alone although its name has both kinds of address, so IPv4 wins. */
async function lookUp(host: string): Promise<string[]> {
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise<never>((_, reject): void => {
    timer = setTimeout((): void => reject(new Error('timed out')), LOOKUP_TIMEOUT_MS);
  });
  try {
    const found = await Promise.race([lookup(host, { all: true }), timeout]);
    const preferred = found.filter(({ family }): boolean => family === 4);
    return (preferred.length > 0 ? preferred : found).map(({ address }): string => address);
  } catch (error) {
    throw new Error(`server DNS lookup failed: ${messageOf(error)}`);
  } finally {
    clearTimeout(timer);
  }
}
