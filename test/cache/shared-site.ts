/** Debian's memcached, and instances that share it. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import memjs from 'memjs';
import type { TestContext } from 'vitest';
import {
  type Address,
  cleanUpLater,
  freePort,
  needTool,
  openSocket,
  type PgweirOptions,
  waitFor,
} from '../harness/index.ts';
import { startCaching } from './caching.ts';

export const SECRET = 'a secret that is only for these tests';

export const nameOf = ({ host, port }: Address) => `${host}:${port}`;

export async function startMemcached(context: TestContext, port?: number) {
  const path = needTool(context, 'memcached');
  const address = { host: '127.0.0.1', port: port ?? (await freePort()) };
  const args = ['-l', address.host, '-p', `${address.port}`, '-U', '0', '-t', '1', '-u', 'nobody'];
  const child = spawn(path, [...args, '-o', 'no_lru_maintainer'], { stdio: 'ignore' });
  const exited = once(child, 'exit');
  const client = memjs.Client.create(nameOf(address), { timeout: 15, logger: { log() {} } });
  const kill = async () => {
    client.close();
    child.kill('SIGKILL');
    await exited;
  };
  cleanUpLater(kill);

  async function names() {
    const socket = openSocket(address);
    try {
      await once(socket, 'connect');
      socket.write('lru_crawler metadump all\r\n');
      const found: string[] = [];
      for await (const line of createInterface({ input: socket })) {
        if (line === 'END') return found;
        const [, name] = /^key=(\S+)/.exec(line) ?? [];
        if (name === undefined) break;
        found.push(decodeURIComponent(name));
      }
      throw new Error('memcached gave no list');
    } finally {
      socket.destroy();
    }
  }
  await waitFor(names);

  return {
    ...address,
    kill,
    /** Waits until there are `count` entries, and gives their names. */
    names: (count: number) => waitFor(async () => ((found) => found.length === count && found)(await names())),
    get: async (name: string) => (await client.get(name)).value as Buffer,
    set: (name: string, bytes: Buffer) => client.set(name, bytes, {}),
  };
}

export type Sharing = Awaited<ReturnType<typeof startSharing>>;

/** A caching pgweir whose second tier is ready. Its deadline is long, so that a busy machine causes no misses. */
export async function startSharing(memcached: Address | Address[], options: PgweirOptions) {
  const servers = [memcached].flat();
  const settings = {
    result_cache_memcached: servers.map(nameOf).join(),
    result_cache_memcached_secret: SECRET,
    result_cache_memcached_timeout: 20,
    ...options.settings,
  };
  const pgweir = await startCaching({ ...options, settings });
  const client = await pgweir.connect();
  const shared = async (column: string) => Number((await pgweir.admin.rows('SHOW CACHE_SHARED'))[0]?.[column]);
  const untilReady = () =>
    waitFor(async () => {
      const [tier, feed, up] = [await shared('live'), await pgweir.figure('live'), await shared('servers_up')];
      return tier === 1 && feed === 1 && up === servers.length;
    });
  await client.rows('SELECT count(*) FROM pg_am');
  await untilReady();

  /** What `run` gave, and how its look-up in memcached ended, if it made one. */
  async function lookUp<T>(run: () => Promise<T>) {
    const [before] = await pgweir.admin.rows('SHOW CACHE_SHARED');
    const value = await run();
    const [after] = await pgweir.admin.rows('SHOW CACHE_SHARED');
    const outcome = ['hits', 'absent', 'stale', 'rejected', 'failed'].find((name) => after?.[name] !== before?.[name]);
    return { value, outcome };
  }

  /** Waits until the answer to `run` is in memcached. */
  async function publish<T>(run: () => Promise<T>) {
    const before = await shared('stores');
    const value = await run();
    await waitFor(async () => (await shared('stores')) > before);
    return value;
  }

  return Object.assign(pgweir, {
    client,
    shared,
    untilReady,
    lookUp,
    publish,
    read: (sql: string) => lookUp(() => client.value(sql)),
    fill: (sql: string) => publish(() => client.value(sql)),
  });
}
