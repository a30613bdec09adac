/** The sd_notify(3) protocol. Outside a systemd unit that asks for it, nothing is sent or loaded. */

import { datagramSender } from '../telemetry/datagram.ts';
import { log } from '../telemetry/log.ts';

export function notifySystemd(state: string): void {
  const socket = process.env.NOTIFY_SOCKET;
  if (!socket) return;
  const send = datagramSender();
  if (!send) log.warn('cannot notify systemd without the optional package koffi; use Type=exec in the unit');
  else if (!send(socket, state)) log.warn(`cannot notify systemd at ${socket}`);
}

/** Serves `WatchdogSec=`, so that systemd restarts a process whose event loop has stopped. */
export function feedWatchdog(): void {
  const { WATCHDOG_USEC, WATCHDOG_PID = String(process.pid) } = process.env;
  const deadlineMs = Number(WATCHDOG_USEC) / 1000;
  if (deadlineMs > 0 && Number(WATCHDOG_PID) === process.pid) {
    setInterval(notifySystemd, deadlineMs / 2, 'WATCHDOG=1').unref();
  }
}
