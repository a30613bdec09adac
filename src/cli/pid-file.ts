import { readFileSync, rmSync, writeFileSync } from 'node:fs';

/** Writes this process's id to `path` until it exits. Throws if the file names a process that is alive. */
export function claimPidFile(path: string): void {
  const previous = readPidFile(path);
  if (previous !== undefined) {
    if (!/^\d*$/.test(previous)) throw new Error(`pidfile ${path} holds something other than a process id`);
    const pid = Number(previous);
    // In a container, a restart gets the same id again.
    if (pid > 0 && pid !== process.pid && isAlive(pid))
      throw new Error(`pidfile ${path} names process ${pid}, which is still running`);
  }
  try {
    if (previous !== undefined) rmSync(path, { force: true });
    writeFileSync(path, `${process.pid}\n`, { flag: 'wx', mode: 0o644 });
  } catch (cause) {
    throw new Error(`cannot write pidfile: ${(cause as Error).message}`, { cause });
  }
  process.once('exit', (): void => release(path));
}

function release(path: string): void {
  try {
    if (readPidFile(path) === String(process.pid)) rmSync(path);
  } catch {
    // The next start finds the file stale, and replaces it.
  }
}

function readPidFile(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8').trim();
  } catch (cause) {
    if ((cause as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw new Error(`cannot read pidfile: ${(cause as Error).message}`, { cause });
  }
}

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
