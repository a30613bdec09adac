import { datagramSender } from './datagram.ts';
import type { Level } from './log-line.ts';

/** The numbers of RFC 5424. */
const FACILITIES = {
  user: 1,
  daemon: 3,
  auth: 4,
  authpriv: 10,
  local0: 16,
  local1: 17,
  local2: 18,
  local3: 19,
  local4: 20,
  local5: 21,
  local6: 22,
  local7: 23,
};
const SEVERITIES: Readonly<Record<Level, number>> = { error: 3, warn: 4, info: 6, debug: 7 };

export interface SyslogOptions {
  readonly ident: string;
  readonly facility: keyof typeof FACILITIES;
  /** By default `/dev/log`. */
  readonly socket?: string;
}

/** Sends lines in the form of syslog(3). A daemon that is down or behind loses them, and holds nothing up. */
export function syslogWriter({
  ident,
  facility,
  socket = '/dev/log',
}: SyslogOptions): (level: Level, text: string) => void {
  const send = datagramSender();
  if (!send) throw new Error('syslog = 1 needs Linux and the optional package koffi');
  return (level: Level, text: string): void => {
    const priority = FACILITIES[facility] * 8 + SEVERITIES[level];
    send(socket, `<${priority}>${timestamp(new Date())} ${ident}[${process.pid}]: ${text}`);
  };
}

/** Such as `Jan  5 09:30:00`. */
function timestamp(now: Date): string {
  const [, month, day = '', , time] = now.toString().split(' ');
  return `${month} ${day.replace(/^0/, ' ')} ${time}`;
}
