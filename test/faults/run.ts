import { writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { waitFor } from '../harness/index.ts';
import { checkAftermath } from './aftermath.ts';
import { Books } from './books.ts';
import { LINK_FAULTS, NODE_FAULTS } from './faults.ts';
import { PROTOCOLS } from './line.ts';
import { RunRecord } from './record.ts';
import { injectFaults, type Length } from './schedule.ts';
import { type Site, startSite, sumOf } from './site.ts';
import { startTraffic } from './traffic.ts';

/** A run that finds a hang has waited for it, and must still get to say so. */
export const RUN_TIMEOUT_MS = 180_000;

/** Columns of SHOW QUERIES. */
const FEATURES = { 'cache hits': 'from_cache', 'replica reads': 'on_replica', 'batched reads': 'batched' };

const MUST_HAPPEN = [
  ...Object.keys({ ...NODE_FAULTS, ...LINK_FAULTS, ...FEATURES }),
  ...PROTOCOLS.map((protocol) => `${protocol} requests`),
  ...['session', 'instance', 'global'].map((level) => `${level} reads`),
  ...['acknowledged', 'failed', 'unknown'].map((outcome) => `${outcome} transfers`),
  ...['refusals', 'cancelled queries', 'vanish'],
];

/** The seed fixes the faults and each client's choices, but not how they interleave. */
export async function runSeed(seed: number, length: Length) {
  const feed = seed % 2 === 1 ? 'wal' : 'notify';
  const site = await startSite(feed);
  const record = new RunRecord();
  const books = new Books(record);
  const stopTraffic = startTraffic(seed, site, books, record);
  try {
    const before = await untilFeaturesPass(site, [0, 0, 0]);
    await injectFaults(seed, length, site, record);
    const after = await untilFeaturesPass(site, before);
    for (const [index, name] of Object.keys(FEATURES).entries()) {
      record.count(name, Number(after[index]) - Number(before[index]));
    }
  } finally {
    await stopTraffic();
  }
  await books.audit(site.primary, site.promotedAt);
  await checkAftermath(site, record).catch((error: unknown) => record.violate('recovery', `${error}`));
  for (const { level, msg } of site.pgweir.logs) {
    if (level === undefined || level === 'error' || level === 'fatal') record.violate('error', `pgweir logged: ${msg}`);
  }
  for (const event of MUST_HAPPEN) if (record.countOf(event) === 0) record.violate('unexercised', `no ${event}`);

  const lines = [`seed ${seed}, ${feed} feed: ${record.totals}`];
  if (record.violations.length > 0) {
    const file = join(tmpdir(), `pgweir-faults-${seed}-${site.pgweir.pid}.log`);
    writeFileSync(file, site.pgweir.stderr);
    lines.push(...record.violations, `faults: ${record.timeline.join(', ')}`, `pgweir's log: ${file}`);
  }
  return { violations: record.violations, summary: lines.join('\n') };
}

/** Gives each feature's count, once all are above `floors` or patience has run out. */
async function untilFeaturesPass(site: Site, floors: number[]) {
  const counts: number[] = [];
  await waitFor(async () => {
    for (const [index, column] of Object.values(FEATURES).entries())
      counts[index] = await sumOf(site, 'QUERIES', column);
    return counts.every((count, index) => count > Number(floors[index]));
  }).catch(() => {});
  return counts;
}
