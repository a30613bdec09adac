import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmod, chown, mkdtemp } from 'node:fs/promises';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export interface Account {
  readonly uid: number;
  readonly gid: number;
}

/** A temporary folder that goes, with every process that has a `.pid` file in it, when this process does. */
export interface Scratch {
  readonly path: string;
  remove(): Promise<void>;
}

/** PostgreSQL and PgBouncer refuse to run as root, so root runs them as `nobody`. */
export const unprivileged: Account | undefined = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : undefined;

/**
 * Waits for its standard input to close, which happens even if this process gets SIGKILL. SIGQUIT is an immediate
 * stop for PostgreSQL, PgBouncer and pgweir, and a pid file goes away once its process has stopped. The outer loop
 * covers a program that is still filling the folder.
 */
const JANITOR = `
trap '' HUP INT TERM
read -r _
for attempt in 1 2 3 4 5; do
  for file in "$1"/*.pid "$1"/*/*.pid; do
    read -r pid < "$file" && [ "$pid" -gt 1 ] && kill -QUIT "$pid" || continue
    waited=0
    while [ -e "$file" ] && kill -0 "$pid"; do
      [ $((waited += 1)) -gt 150 ] && kill -KILL "$pid" && break
      sleep 0.02
    done
  done
  rm -rf "$1" && break
  sleep 1
done`;

export async function createScratch(name: string, owner?: Account): Promise<Scratch> {
  // Root's own TMPDIR may be closed to other accounts.
  const path = await mkdtemp(join(owner ? '/tmp' : tmpdir(), `pgweir-${name}-`));
  await chmod(path, 0o711);
  if (owner) await chown(path, owner.uid, owner.gid);

  const janitor = spawn('/bin/sh', ['-c', JANITOR, 'pgweir-janitor', path], {
    ...owner,
    cwd: '/',
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  await once(janitor, 'spawn');
  const done = once(janitor, 'exit');
  janitor.unref();
  (janitor.stdin as Socket).unref();

  return {
    path,
    async remove(): Promise<void> {
      janitor.ref();
      janitor.stdin.destroy();
      await done;
    },
  };
}
