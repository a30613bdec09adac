import { spawn } from 'node:child_process';
import { chownSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { freePort } from '../src/cli/demo/free-port.ts';
import { type Account, createScratch } from '../src/cli/demo/scratch.ts';

export interface Launch {
  /** Contents by name, for the program's working folder. */
  readonly files: Readonly<Record<string, string>>;
  readonly command: readonly string[];
}

export interface Daemon {
  readonly port: number;
  readonly pid: number;
  stop(): Promise<void>;
}

export const TOOL_PATH = `${process.env.PATH}:/usr/sbin`;
const START_WITHIN_MS = 20_000;

/** Runs a proxy in a scratch folder, and waits until it accepts connections. */
export async function startDaemon(plan: (port: number, folder: string) => Launch, owner?: Account): Promise<Daemon> {
  const scratch = await createScratch('bench', owner);
  const port = await freePort();
  const { files, command } = plan(port, scratch.path);
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(scratch.path, name), text, { mode: 0o600 });
    if (owner) chownSync(join(scratch.path, name), owner.uid, owner.gid);
  }

  const [program = '', ...args] = command;
  const logFile = join(scratch.path, 'output.log');
  const log = await open(logFile, 'wx');
  const env = { PATH: TOOL_PATH };
  const child = spawn(program, args, { ...owner, cwd: scratch.path, env, stdio: ['ignore', log.fd, log.fd] });
  const pidFile = join(scratch.path, 'daemon.pid');
  writeFileSync(pidFile, `${child.pid}\n`, { flag: 'wx' });
  child.once('exit', () => rmSync(pidFile, { force: true }));
  await log.close();

  const deadline = Date.now() + START_WITHIN_MS;
  while (!(await accepts(port))) {
    if (child.exitCode !== null || Date.now() > deadline) {
      throw new Error(`${command.join(' ')} did not start:\n${readFileSync(logFile, 'utf8')}`);
    }
    await delay(20);
  }
  return { port, pid: child.pid ?? Number.NaN, stop: scratch.remove };
}

function accepts(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = createConnection(port, '127.0.0.1');
    socket.once('error', () => resolve(false));
    socket.once('connect', () => {
      socket.destroy();
      resolve(true);
    });
  });
}
