/** Every file that a load reads passes through here, so that a watcher can learn which they are and what they held. */
import { readFileSync } from 'node:fs';

/** By path. Undefined stands for a file that could not be read. */
export type FileContents = Map<string, Buffer | undefined>;

let scope: { readonly given: FileContents; readonly read: FileContents } | undefined;

/** Runs `load`, which must be synchronous. It sees `given` in place of the disk, and `read` gets all that it saw. */
export function withFileReads<T>(given: FileContents, read: FileContents, load: () => T): T {
  const outer = scope;
  scope = { given, read };
  try {
    return load();
  } finally {
    scope = outer;
  }
}

/** Throws what `readFileSync` throws. */
export function readFileBytes(path: string): Buffer {
  scope?.read.set(path, undefined);
  const bytes = scope?.given.get(path) ?? readFileSync(path);
  scope?.read.set(path, bytes);
  return bytes;
}
