import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { DEFAULT_SETTINGS } from '../../src/config/settings.ts';
import { tuneSocket } from '../../src/pool/tune-socket.ts';
import { nativeCallsAvailable, peerCredentials, setTcpOptions } from '../../src/protocol/socket-options.ts';
import { scratch } from './certificates.ts';
import { socketPair } from './channels.ts';

const NONE = { keepIdleMs: 0, keepCount: 0, keepIntervalMs: 0, userTimeoutMs: 0, bufferBytes: 0 };

const descriptor = (socket: Socket): number => (socket as Socket & { _handle: { fd: number } })._handle.fd;

function readOption(fd: number, level: number, option: number): number | undefined {
  const getsockopt = createRequire(import.meta.url)('koffi')
    .load(null)
    .func('int getsockopt(int, int, int, void *, void *)');
  const value = new Int32Array(1);
  getsockopt(fd, level, option, value, Uint32Array.of(4));
  return value[0];
}

describe.skipIf(!nativeCallsAvailable())('native socket calls (need Linux and koffi)', () => {
  it('name the process at the other end of a Unix socket', async () => {
    const [, accepted] = await socketPair(join(scratch, 'socket'));
    expect(peerCredentials(descriptor(accepted))).toEqual({ uid: process.geteuid?.(), pid: process.pid });
  });

  it('name nobody for a TCP socket or a bad descriptor', async () => {
    const [, accepted] = await socketPair();
    expect([peerCredentials(descriptor(accepted)), peerCredentials(-1)]).toEqual([undefined, undefined]);
  });

  it('set TCP options that the kernel reports back', async () => {
    const fd = descriptor((await socketPair())[0]);
    expect(
      setTcpOptions(fd, { ...NONE, keepCount: 3, keepIntervalMs: 7000, userTimeoutMs: 1500, bufferBytes: 8192 }),
    ).toBe(true);
    expect([readOption(fd, 6, 6), readOption(fd, 6, 5), readOption(fd, 6, 18)]).toEqual([3, 7, 1500]);
    // Linux doubles a buffer size, for its own bookkeeping.
    expect([readOption(fd, 1, 7), readOption(fd, 1, 8)]).toEqual([16384, 16384]);
  });

  it('set tcp_keepidle, and leave the count and interval of probes to the system', async () => {
    const [socket] = await socketPair();
    const read = (level: number, option: number) => readOption(descriptor(socket), level, option);
    const [interval, count] = [read(6, 5), read(6, 6)];
    tuneSocket(socket, { ...DEFAULT_SETTINGS, tcp_keepidle: 30_000 });
    expect([read(1, 9), read(6, 4), read(6, 5), read(6, 6)]).toEqual([1, 30, interval, count]);
  });

  it('report an option that could not be set, and skip those left at zero', () => {
    expect([setTcpOptions(-1, { ...NONE, keepCount: 3 }), setTcpOptions(-1, NONE)]).toEqual([false, true]);
  });
});
