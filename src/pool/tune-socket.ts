import type { Socket } from 'node:net';
import type { Settings } from '../config/settings.ts';
import { descriptorOf } from '../protocol/raw-socket.ts';
import { setTcpOptions } from '../protocol/socket-options.ts';

/** Applies the `tcp_*` settings to a connected TCP socket. */
export function tuneSocket(socket: Socket, settings: Settings): void {
  socket.setNoDelay(true);
  if (settings.tcp_keepalive) socket.setKeepAlive(true, settings.tcp_keepidle);
  setTcpOptions(descriptorOf(socket), {
    keepCount: settings.tcp_keepcnt,
    keepIntervalMs: settings.tcp_keepintvl,
    userTimeoutMs: settings.tcp_user_timeout,
    bufferBytes: settings.tcp_socket_buffer,
  });
}
