import type { Socket } from 'node:net';
import type { Settings } from '../config/settings.ts';
import { descriptorOf } from '../protocol/raw-socket.ts';
import { nativeCallsAvailable, setTcpOptions } from '../protocol/socket-options.ts';

/** The window was agreed at the handshake. A buffer that then shrinks below one segment drops each, and stalls. */
const MIN_BUFFER_BYTES = 64 * 1024;

/** Applies the `tcp_*` settings to a connected TCP socket. */
export function tuneSocket(socket: Socket, settings: Settings): void {
  socket.setNoDelay(true);
  // Given a delay, Node also sets ten probes a second apart, so it gets one only where there is no other way.
  const keepIdleMs = settings.tcp_keepidle;
  if (settings.tcp_keepalive) socket.setKeepAlive(true, keepIdleMs > 0 && !nativeCallsAvailable() ? keepIdleMs : 0);
  setTcpOptions(descriptorOf(socket), {
    keepIdleMs,
    keepCount: settings.tcp_keepcnt,
    keepIntervalMs: settings.tcp_keepintvl,
    userTimeoutMs: settings.tcp_user_timeout,
    bufferBytes: settings.tcp_socket_buffer && Math.max(settings.tcp_socket_buffer, MIN_BUFFER_BYTES),
  });
}
