import { writeSync } from 'node:fs';

const PATIENCE_MS = 100;
const sleeper = new Int32Array(new SharedArrayBuffer(4));

/**
 * Writes whole lines to a descriptor. A non-blocking pipe that is full gets a moment to drain. If it does not,
 * lines are dropped without further waiting until it takes one again.
 */
export function descriptorWriter(fd: number): (line: string) => void {
  let stalled = false;
  let cutShort = false;
  return (line: string): void => {
    const bytes = Buffer.from(cutShort ? `\n${line}` : line);
    let written = 0;
    let waitsLeft = stalled ? 0 : PATIENCE_MS;
    while (written < bytes.length) {
      try {
        written += writeSync(fd, bytes, written);
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'EAGAIN' || waitsLeft-- === 0) break;
        Atomics.wait(sleeper, 0, 0, 1);
      }
    }
    stalled = written < bytes.length;
    if (written > 0) cutShort = stalled;
  };
}
