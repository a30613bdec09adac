import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { needTool, runTool, skipForLackOf, startCluster } from '../harness/index.ts';
import { startContended } from './support.ts';

/** Debian's packages are for this interpreter, whichever comes first on the PATH. */
const PYTHON = '/usr/bin/python3';
const JDBC = '/usr/share/java/postgresql.jar';
/** Each program checks as it goes, then prints how many rows each of its connections stored. */
const COUNTS = '121 121 121 121 121 121\n';

const cluster = await startCluster();
await cluster.primary.sql('CREATE TABLE items (owner text, n int, PRIMARY KEY (owner, n))');
const pgweir = await startContended(cluster);

const program = (name: string) => fileURLToPath(new URL(`programs/${name}`, import.meta.url));

test.for(['psycopg', 'asyncpg'])('%s works with its default settings', async (driver, context) => {
  if (spawnSync(PYTHON, ['-c', `import ${driver}`]).status !== 0) skipForLackOf(context, `python3-${driver}`);
  expect(await runTool(PYTHON, pgweir, [program(`with_${driver}.py`)])).toBe(COUNTS);
});

test('pgjdbc works with its default settings', async (context) => {
  if (!existsSync(JDBC)) skipForLackOf(context, 'libpostgresql-jdbc-java');
  expect(await runTool(needTool(context, 'java'), pgweir, ['-cp', JDBC, program('WithJdbc.java')])).toBe(COUNTS);
});
