import { spawn } from 'node:child_process';
import { createReadStream } from 'node:fs';
import type { Readable } from 'node:stream';
import { MAX_PASSWORD_BYTES } from './messages.ts';

export interface PasswordSourceOptions {
  readonly file?: string;
  /** Run by the shell; its standard output is the password. `file` wins if both are given. */
  readonly command?: string;
  /** How long a password is reused. */
  readonly refreshMs?: number;
  readonly timeoutMs?: number;
}

/** Cloud tokens last a quarter of an hour or more. */
const COMMAND_REFRESH_MS = 60_000;
const FILE_REFRESH_MS = 1000;
const TIMEOUT_MS = 10_000;

/**
 * A password that changes while pgweir runs: a mounted secret, or a token that a command prints.
 * Errors name neither the command nor anything it printed, as both may hold secrets.
 */
export class PasswordSource {
  // Private at run time too, so that logging this object shows nothing.
  readonly #options: PasswordSourceOptions;
  #current: { readonly password: Promise<string>; expiresAt: number } | undefined;

  constructor(options: PasswordSourceOptions) {
    if (!options.file && !options.command) throw new Error('a password source needs a file or a command');
    this.#options = options;
  }

  /** Callers that arrive during a fetch share it. A failure is not remembered. */
  get(): Promise<string> {
    if (this.#current && performance.now() < this.#current.expiresAt) return this.#current.password;
    const { file, refreshMs = file ? FILE_REFRESH_MS : COMMAND_REFRESH_MS } = this.#options;
    const fetch = { password: fetchPassword(this.#options), expiresAt: Number.POSITIVE_INFINITY };
    fetch.password.then(
      () => {
        fetch.expiresAt = performance.now() + refreshMs;
      },
      () => {
        fetch.expiresAt = 0;
      },
    );
    this.#current = fetch;
    return fetch.password;
  }

  /** Call when a server refuses the password. A fetch under way is newer than that password, and is kept. */
  forget(): void {
    if (this.#current?.expiresAt !== Number.POSITIVE_INFINITY) this.#current = undefined;
  }
}

interface Fetch {
  readonly output: Promise<Buffer>;
  abandon(): void;
}

async function fetchPassword({ file, command = '', timeoutMs = TIMEOUT_MS }: PasswordSourceOptions): Promise<string> {
  let timer: NodeJS.Timeout | undefined;
  let fetch: Fetch | undefined;
  const timeout = new Promise<never>((_resolve, reject) => {
    timer = setTimeout(() => reject(new Error(`gave no answer in ${timeoutMs} ms`)), timeoutMs);
  });
  try {
    fetch = file ? readFile(file) : runCommand(command);
    return passwordIn(await Promise.race([fetch.output, timeout]));
  } catch (error) {
    fetch?.abandon();
    const { code, message } = error as NodeJS.ErrnoException;
    const source = file ? `password file ${file}` : 'password command';
    throw new Error(`${source} ${code ? `failed with ${code}` : message}`);
  } finally {
    clearTimeout(timer);
  }
}

function readFile(path: string): Fetch {
  const stream = createReadStream(path);
  return { output: collect(stream), abandon: (): void => void stream.destroy() };
}

function runCommand(command: string): Fetch {
  // A process group of its own lets a timeout end whatever the shell started.
  const child = spawn(command, { shell: true, detached: true, stdio: ['ignore', 'pipe', 'ignore'] });
  let closed = false;
  const exit = new Promise<void>((resolve, reject) => {
    child.on('error', reject).on('close', (status: number | null, signal: string | null) => {
      closed = true;
      if (status === 0) resolve();
      else reject(new Error(signal ? `was ended by ${signal}` : `exited with status ${status}`));
    });
  });
  return {
    output: Promise.all([collect(child.stdout), exit]).then(([output]) => output),
    abandon(): void {
      try {
        if (!closed && child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
      } catch {
        child.kill('SIGKILL');
      }
    },
  };
}

async function collect(stream: Readable): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_PASSWORD_BYTES) throw new Error(`gave more than ${MAX_PASSWORD_BYTES} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Drops a byte-order mark and final line ends. Spaces are part of the password. */
function passwordIn(output: Buffer): string {
  const [password, ...rest] = new TextDecoder().decode(output).split(/\r?\n/);
  if (rest.some(Boolean)) throw new Error('gave more than one line');
  if (!password) throw new Error('gave an empty password');
  return password;
}
