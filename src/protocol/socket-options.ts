/** The socket calls that Node lacks, through the optional koffi package. Linux only. */

import { loadLibc } from '../system/libc.ts';

/** Zero leaves an option at the system's default. */
export interface TcpOptions {
  readonly keepIdleMs: number;
  readonly keepCount: number;
  readonly keepIntervalMs: number;
  readonly userTimeoutMs: number;
  readonly bufferBytes: number;
}

interface Libc {
  fcntl(fd: number, command: number, type: 'int', argument: number): number;
  getsockopt(fd: number, level: number, option: number, value: Int32Array, length: Uint32Array): number;
  setsockopt(fd: number, level: number, option: number, value: Int32Array, length: number): number;
}

/** These numbers differ on other systems, and on Linux for MIPS and POWER. */
const ARCHITECTURES = ['x64', 'ia32', 'arm', 'arm64', 'riscv64', 'loong64'];
const SOL_SOCKET = 1;
const SO_SNDBUF = 7;
const SO_RCVBUF = 8;
const SO_PEERCRED = 17;
const F_DUPFD_CLOEXEC = 1030;
const IPPROTO_TCP = 6;
const TCP_KEEPIDLE = 4;
const TCP_KEEPINTVL = 5;
const TCP_KEEPCNT = 6;
const TCP_USER_TIMEOUT = 18;

let loaded: { readonly libc: Libc | undefined } | undefined;

function libc(): Libc | undefined {
  loaded ??= { libc: declareCalls() };
  return loaded.libc;
}

function declareCalls(): Libc | undefined {
  if (process.platform !== 'linux' || !ARCHITECTURES.includes(process.arch)) return undefined;
  try {
    const self = loadLibc();
    return {
      fcntl: self.func('int fcntl(int fd, int command, ...)'),
      getsockopt: self.func('int getsockopt(int fd, int level, int option, void *value, void *length)'),
      setsockopt: self.func('int setsockopt(int fd, int level, int option, const void *value, uint32_t length)'),
    };
  } catch {
    return undefined;
  }
}

export function nativeCallsAvailable(): boolean {
  return libc() !== undefined;
}

/** Who is at the other end of a Unix socket. Undefined for any other descriptor, and without native calls. */
export function peerCredentials(fd: number): { uid: number; pid: number } | undefined {
  const ucred = new Int32Array(3);
  if (libc()?.getsockopt(fd, SOL_SOCKET, SO_PEERCRED, ucred, Uint32Array.of(ucred.byteLength)) !== 0) return undefined;
  const [pid = 0, uid = -1] = ucred;
  return uid === -1 ? undefined : { uid: uid >>> 0, pid };
}

/** Another descriptor for the same socket, or -1. */
export function duplicateDescriptor(fd: number): number {
  return libc()?.fcntl(fd, F_DUPFD_CLOEXEC, 'int', 0) ?? -1;
}

/** False if an option could not be set. With every option at zero, nothing is loaded. */
export function setTcpOptions(fd: number, options: TcpOptions): boolean {
  return [
    setOption(fd, IPPROTO_TCP, TCP_KEEPIDLE, Math.ceil(options.keepIdleMs / 1000)),
    setOption(fd, IPPROTO_TCP, TCP_KEEPCNT, options.keepCount),
    setOption(fd, IPPROTO_TCP, TCP_KEEPINTVL, Math.ceil(options.keepIntervalMs / 1000)),
    setOption(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, options.userTimeoutMs),
    setOption(fd, SOL_SOCKET, SO_SNDBUF, options.bufferBytes),
    setOption(fd, SOL_SOCKET, SO_RCVBUF, options.bufferBytes),
  ].every(Boolean);
}

function setOption(fd: number, level: number, option: number, value: number): boolean {
  return value === 0 || libc()?.setsockopt(fd, level, option, Int32Array.of(value), Int32Array.BYTES_PER_ELEMENT) === 0;
}
