/** Every file that a load reads passes through here, so that a watcher can learn which they are and what they held. */
import { readFileSync } from 'node:fs';

/** By path. Undefined stands for a file that could not be read. */
export type FileContents = Map<string, Buffer | undefined>;

/** The same, after a trip to another thread. */
export type GivenFiles = ReadonlyMap<string, Uint8Array | undefined>;

let scope: { readonly given: GivenFiles; readonly read: FileContents } | undefined;

/** Runs `load`, which must be synchronous. It sees `given` in place of the disk, and `read` gets all that it saw. */
export function withFileReads<T>(given: GivenFiles, read: FileContents, load: () => T): T {
  const outer = scope;
  scope = { given, read };
  try {
    return load();
  } finally {
    scope = outer;
  }
}

/** What the running load has seen so far. */
export function filesRead(): GivenFiles {
  return new Map(scope?.read);
}

/** Throws what `readFileSync` throws. */
export function readFileBytes(path: string): Buffer {
  scope?.read.set(path, undefined);
  const given = scope?.given.get(path);
  const bytes = given === undefined ? readFileSync(path) : Buffer.from(given);
  scope?.read.set(path, bytes);
  return bytes;
}
