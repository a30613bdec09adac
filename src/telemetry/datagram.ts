/** Unix datagram sockets, which syslog and systemd listen on and Node lacks. Linux only, through the optional koffi. */

import { loadLibc } from '../system/libc.ts';

/** False if nobody listens at `path`, or the listener is full. A leading `@` is the abstract namespace. */
export type SendDatagram = (path: string, text: string) => boolean;

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0o2000000;
const MSG_DONTWAIT = 0x40;

let opened: { readonly send: SendDatagram | undefined } | undefined;

/** Undefined where such sockets are out of reach. */
export function datagramSender(): SendDatagram | undefined {
  opened ??= { send: process.platform === 'linux' ? openSender() : undefined };
  return opened.send;
}

function openSender(): SendDatagram | undefined {
  try {
    const libc = loadLibc();
    const sendTo = libc.func(
      'long sendto(int fd, const void *data, size_t size, int flags, const void *to, uint32_t length)',
    );
    const fd = libc.func('int socket(int domain, int type, int protocol)')(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0) return undefined;
    return (path: string, text: string): boolean => {
      const data = Buffer.from(text);
      const address = socketAddress(path);
      return sendTo(fd, data, data.length, MSG_DONTWAIT, address, address.length) >= 0;
    };
  } catch {
    return undefined;
  }
}

/** A `struct sockaddr_un`. */
function socketAddress(path: string): Buffer {
  return Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(path.replace(/^@/, '\0'))]);
}
