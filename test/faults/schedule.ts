import { setTimeout as delay } from 'node:timers/promises';
import { waitFor } from '../harness/index.ts';
import { Random } from '../session/model/random.ts';
import { type Fault, LINK_FAULTS, NODE_FAULTS } from './faults.ts';
import type { RunRecord } from './record.ts';
import { type Site, sumOf } from './site.ts';

export type Length = 'short' | 'full';

const PLANS = {
  short: { linkRounds: 1, transfersBetween: 10 },
  full: { linkRounds: 2, transfersBetween: 50 },
};
const LONGEST_GAP_MS = 500;
const MAX_TRIES = 20;

function shuffled<T>(items: T[], random: Random) {
  const left = [...items];
  return items.flatMap(() => left.splice(random.below(left.length), 1));
}

/** Runs the node faults in one seeded order and, beside them, the link faults in another, until each kind has struck. */
export async function injectFaults(seed: number, length: Length, site: Site, record: RunRecord) {
  const plan = PLANS[length];

  /** Each fault gets its own stream, so that how many choices one makes does not change the next. */
  const inject = ([name, fault]: [string, Fault], random: Random) =>
    record.fault(name, () => fault(site, new Random(random.below(2 ** 31))));

  /** A fault proves little unless writes are flowing and the cache is in use when it comes. */
  async function untilBackAtWork() {
    const acknowledged = () => record.countOf('acknowledged transfers');
    const goal = acknowledged() + plan.transfersBetween;
    for (let seen = acknowledged(); seen < goal; seen = acknowledged()) await waitFor(() => acknowledged() > seen);
    const hits = await sumOf(site, 'CACHE', 'hits');
    await waitFor(async () => (await sumOf(site, 'CACHE', 'hits')) > hits).then(
      () => record.count('node faults followed by hits'),
      () => record.note('no cache hits'),
    );
  }

  async function nodeFaults(random: Random) {
    for (const fault of shuffled(Object.entries(NODE_FAULTS), random)) {
      let tries = 0;
      do {
        await inject(fault, random);
        await untilBackAtWork();
      } while (record.countOf(fault[0]) === 0 && ++tries < MAX_TRIES);
    }
  }

  async function linkFaults(random: Random) {
    const all = Object.entries(LINK_FAULTS);
    for (const fault of Array.from({ length: plan.linkRounds }, () => shuffled(all, random)).flat()) {
      await delay(random.below(LONGEST_GAP_MS));
      await inject(fault, random);
    }
    for (const fault of all) {
      for (let tries = 0; tries < MAX_TRIES && record.countOf(fault[0]) === 0; tries++) {
        await delay(random.below(LONGEST_GAP_MS));
        await inject(fault, random);
      }
    }
  }

  const tracks = [nodeFaults(new Random(seed * 2 + 1)), linkFaults(new Random(seed * 2 + 2))];
  for (const track of await Promise.allSettled(tracks)) {
    if (track.status === 'rejected') record.violate('hang', `the run could not go on: ${track.reason}`);
  }
}
