/** The two forms of a log line. Neither lets a message start a line of its own. */

import { createRequire } from 'node:module';
import type { Logger, pino } from 'pino';

export type Level = 'error' | 'warn' | 'info' | 'debug';

export interface LogFields {
  /** Such as `C-12: db/user@host:port`. The text form puts it before the message. */
  readonly connection?: string;
}

const LEVEL_WORDS: Readonly<Record<Level, string>> = { error: 'ERROR', warn: 'WARNING', info: 'LOG', debug: 'DEBUG' };

/** Control characters, Unicode's line breaks, and the marks that reverse text on a screen. */
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const SHORT_ESCAPES: Readonly<Record<string, string>> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

function escaped(character: string): string {
  return SHORT_ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** PgBouncer's line: `2026-01-31 09:30:00.123 UTC [pid] LOG message`. */
export function textLine(level: Level, message: string, fields: LogFields | undefined): string {
  return `${timestamp(Date.now())} [${process.pid}] ${LEVEL_WORDS[level]} ${textBody(message, fields)}\n`;
}

export function textBody(message: string, fields: LogFields | undefined): string {
  const body = fields?.connection ? `${fields.connection} ${message}` : message;
  return body.replace(UNSAFE, escaped);
}

/** All of a timestamp but its milliseconds, worked out once a second. */
let clock = { second: -1, dateTime: '', offset: Number.NaN, zone: '' };

function timestamp(now: number): string {
  const second = Math.floor(now / 1000);
  if (second !== clock.second) {
    const offset = new Date(now).getTimezoneOffset();
    const dateTime = new Date(now - offset * 60_000).toISOString().slice(0, 19).replace('T', ' ');
    clock = { second, dateTime, offset, zone: offset === clock.offset ? clock.zone : zoneName(offset) };
  }
  return `${clock.dateTime}.${String(now % 1000).padStart(3, '0')} ${clock.zone}`;
}

/** Numeric, as the tz database writes zones that have no letters: naming one would load megabytes of locale data. */
function zoneName(minutesWest: number): string {
  if (minutesWest === 0) return 'UTC';
  const minutes = Math.abs(minutesWest);
  const digits = String(Math.floor(minutes / 60) * 100 + (minutes % 60)).padStart(4, '0');
  return `${minutesWest < 0 ? '+' : '-'}${digits.replace(/00$/, '')}`;
}

let jsonLogger: Logger | undefined;
let lastJson = '';

export function jsonLine(level: Level, message: string, fields: LogFields | undefined): string {
  jsonLogger ??= createJsonLogger();
  jsonLogger[level](fields ?? {}, message);
  return lastJson;
}

/** pino is loaded on first need, so a process that logs text never pays for it. */
function createJsonLogger(): Logger {
  const create = createRequire(import.meta.url)('pino') as typeof pino;
  return create(
    {
      level: 'debug',
      base: { pid: process.pid },
      timestamp: create.stdTimeFunctions.isoTime,
      formatters: { level: (level: string): object => ({ level }) },
    },
    {
      write(line: string): void {
        lastJson = line;
      },
    },
  );
}
