import net from 'node:net';

/**
 * The two places that reach past Node's documented API. Node offers `onread` only on sockets that it connects, and does
 * not say which descriptor a socket has. If the field goes, reads and writes fall back to the ordinary stream; peer
 * authentication, the native TCP options and the hand-off to workers need the descriptor, and have no fallback.
 */
interface SocketInternals {
  _handle?: { fd?: number } | null;
}

/** -1 where there is none, as on Windows. */
export function descriptorOf(socket: net.Socket): number {
  return (socket as SocketInternals)._handle?.fd ?? -1;
}

/** Moves a connection, accepted with `pauseOnConnect`, to a socket that reads through `onread`. */
export function withOnRead(accepted: net.Socket, onread: net.OnReadOpts): net.Socket | undefined {
  const internals = accepted as SocketInternals;
  const handle = internals._handle;
  if (!handle) return undefined;
  internals._handle = null;
  accepted.destroy();
  return new net.Socket({ handle, onread } as net.SocketConstructorOpts);
}
