import { expect, test } from 'vitest';
import { scratchFile } from '../auth/certificates.ts';
import { freePort, spawnCli, startCluster } from '../harness/index.ts';

const { primary, standbys } = await startCluster({ standbys: 1, settings: { wal_level: 'logical' } });
await primary.sql('CREATE ROLE app LOGIN');
await standbys[0]?.catchUp(primary);

async function check(entry: string) {
  const file = scratchFile(`[databases]\n${entry} host=127.0.0.1 port=${primary.port}\n[pgweir]\n`);
  const cli = await spawnCli(['check', file, '--connect']);
  return { status: await cli.exited, lines: cli.stdout.trimEnd().split('\n').slice(1) };
}

test('each node is named with its role and the features that it allows', async () => {
  expect(await check(`postgres = user=app replicas=127.0.0.1:${standbys[0]?.port}`)).toEqual({
    status: 0,
    lines: [
      expect.stringMatching(`^postgres at 127.0.0.1:${primary.port}: primary, PostgreSQL \\d+.*, as app, no TLS$`),
      '  read routing: yes',
      '  result_cache_follow = wal: no (app lacks REPLICATION)',
      '  the default auth_query: no (app may not read pg_authid)',
      expect.stringContaining(`:${standbys[0]?.port}: replica, `),
      '  read routing: yes',
    ],
  });
});

test('a node that is down fails the check, and the others are still tried', async () => {
  const { status, lines } = await check(`* = user=postgres replicas=127.0.0.1:${await freePort()}`);
  expect(status).toBe(1);
  expect(lines).toContain('  result_cache_follow = wal: yes');
  expect(lines.at(-1)).toMatch(/^\* at .*: failed: connect failed/);
});
