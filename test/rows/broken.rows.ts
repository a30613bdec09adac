/** Shows that the hunt can fail: it finds a stale answer in a copy of the build that lacks any one rule. */
import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, inject, onTestFinished, test } from 'vitest';
import { untilNoFeeds } from '../cache/feeds.ts';
import { startCluster } from '../harness/index.ts';
import { hunt } from './hunt.ts';
import { RULES, type Rule } from './rules.ts';

const cluster = await startCluster({ settings: { wal_level: 'logical' } });
await cluster.primary.sql('CREATE ROLE alice LOGIN');

const { compilerOptions } = JSON.parse(readFileSync('tsconfig.json', 'utf8'));

function buildWithout({ file, from, to }: Rule) {
  const source = readFileSync(join('src', file), 'utf8');
  expect(source).toContain(from);
  const built = join(inject('cli'), '../..');
  const copy = `${built}-broken`;
  cpSync(built, copy, { recursive: true });
  onTestFinished(() => rmSync(copy, { recursive: true }));
  const { outputText } = ts.transpileModule(
    source.replace(from, () => to),
    {
      compilerOptions: { ...compilerOptions, module: 'ESNext', moduleResolution: 'Bundler' },
    },
  );
  writeFileSync(join(copy, file.replace(/ts$/, 'js')), outputText);
  return join(copy, 'cli/main.js');
}

// A title with $name would be cut short, and -t could not pick it.
test.each(RULES.map((rule) => [rule.name, rule] as const))('an answer is stale unless %s', async (_, rule) => {
  const cli = buildWithout(rule);
  await untilNoFeeds(cluster.primary);
  const { follow, schemas } = rule;
  const { stale } = await hunt(cluster, { follow, schemas, rounds: 200, patienceMs: 5000, clis: [cli, cli] });
  console.log(`${rule.name}: ${stale?.split('\n')[0]}`);
  expect(stale).toBeDefined();
});
