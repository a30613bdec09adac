import { closeSync } from 'node:fs';
import { onTestFinished } from 'vitest';

/** Binds a Unix datagram socket for the running test. The function that it gives returns all that has come so far. */
export async function listenForDatagrams(path: string): Promise<() => string[]> {
  const libc = (await import('koffi')).default.load(null);
  const fd: number = libc.func('int socket(int, int, int)')(1, 2, 0);
  const address = Buffer.concat([Buffer.from(Uint16Array.of(1).buffer), Buffer.from(path)]);
  if (libc.func('int bind(int, const void *, uint32_t)')(fd, address, address.length) !== 0)
    throw new Error(`cannot bind ${path}`);
  onTestFinished(() => closeSync(fd));

  const receive = libc.func('long recv(int, void *, size_t, int)');
  const MSG_DONTWAIT = 0x40;
  const buffer = Buffer.alloc(4096);
  const received: string[] = [];
  return (): string[] => {
    for (;;) {
      const size: number = receive(fd, buffer, buffer.length, MSG_DONTWAIT);
      if (size < 0) return received;
      received.push(buffer.toString('utf8', 0, size));
    }
  };
}
