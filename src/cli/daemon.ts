/** `--daemon`. Node cannot fork, so the command is run again in a session of its own. */

import { spawn } from 'node:child_process';

interface StartReport {
  readonly failure?: string;
}

/** Settles once the daemon listens or has failed, so that the exit status tells a script which. */
export function startDaemon(): Promise<void> {
  const [script = '', ...rest] = process.argv.slice(1);
  const child = spawn(process.execPath, [...process.execArgv, script, '--detached', ...rest], {
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  return new Promise((resolve, reject): void => {
    child.once('error', reject);
    child.once('close', (code, signal): void =>
      reject(new Error(`the daemon ended as it started (${signal ?? `status ${code}`})`)),
    );
    child.once('message', ({ failure }: StartReport): void => {
      child.unref();
      if (failure === undefined) resolve();
      else reject(new Error(failure));
    });
  });
}

/** The daemon's one message to the process that started it. */
export function reportStart(failure: string | undefined): Promise<void> {
  return new Promise((resolve): void => {
    if (!process.connected) {
      resolve();
      return;
    }
    process.send?.({ failure } satisfies StartReport, (): void => {
      if (process.connected) process.disconnect();
      resolve();
    });
  });
}
