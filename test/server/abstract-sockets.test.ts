import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { startPgweir } from '../harness/index.ts';

const name = `pgweir-test-${process.pid}`;
const isBound = (path: string) => readFileSync('/proc/net/unix', 'utf8').includes(` @${path}\n`);

/** Asks the kernel, so that the version that pgweir goes by is tested too. */
async function nodePadsNames() {
  const server = createServer().listen(`\0${name}`);
  await once(server, 'listening');
  const padded = !isBound(name);
  server.close();
  return padded;
}

const linux = process.platform === 'linux';
const padded = linux && (await nodePadsNames());

describe.runIf(padded)('where Node pads the names of abstract sockets', () => {
  test('unix_socket_dir may not be one', async () => {
    await expect(startPgweir({ settings: { unix_socket_dir: `@${name}` } })).rejects.toThrow('needs Node 22');
  });

  test('a server at one is not dialled', async () => {
    const pgweir = await startPgweir({ server: { host: `@${name}`, port: 5432 } });
    pgweir.connect().catch(() => {});
    expect((await pgweir.waitForLog('closing because')).msg).toContain('needs Node 22');
  });
});

test.runIf(linux && !padded)('an abstract socket has the name that libpq looks for', async () => {
  const { port } = await startPgweir({ settings: { unix_socket_dir: `@${name}` } });
  expect(isBound(`${name}/.s.PGSQL.${port}`)).toBe(true);
});
