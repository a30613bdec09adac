/** The process's log. A line is written before the call returns, and a call never throws. */

import { closeSync, openSync } from 'node:fs';
import { isatty } from 'node:tty';
import { descriptorWriter } from './log-descriptor.ts';
import { jsonLine, type Level, type LogFields, textBody, textLine } from './log-line.ts';
import { type SyslogOptions, syslogWriter } from './syslog.ts';

export type { LogFields };

export interface LogOptions {
  /** `auto` is JSON on a standard error that is no terminal, and text everywhere else. */
  readonly format?: 'auto' | 'json' | 'text';
  /** Nothing goes to standard error. */
  readonly quiet?: boolean;
  /** Debug lines are written. */
  readonly verbose?: boolean;
  readonly file?: string;
  readonly syslog?: SyslogOptions;
}

type Sink = (level: Level, message: string, fields: LogFields | undefined) => void;

const STDERR = 2;

let sinks: readonly Sink[] = [descriptorSink(STDERR, !isatty(STDERR))];
let fileDescriptor: number | undefined;
let verbose = false;

export const log = {
  error: (message: string, fields?: LogFields): void => write('error', message, fields),
  warn: (message: string, fields?: LogFields): void => write('warn', message, fields),
  info: (message: string, fields?: LogFields): void => write('info', message, fields),
  debug(message: string, fields?: LogFields): void {
    if (verbose) write('debug', message, fields);
  },
};

/** Opens the log file anew, which is how a rotated one is let go. If it throws, the log is as it was. */
export function configureLog(options: LogOptions): void {
  const { format = 'auto' } = options;
  const json = format === 'json';
  const next: Sink[] = [];
  if (!options.quiet) next.push(descriptorSink(STDERR, json || (format === 'auto' && !isatty(STDERR))));
  if (options.syslog) next.push(syslogSink(options.syslog, json));
  const opened = options.file ? openLogFile(options.file) : undefined;
  if (opened !== undefined) next.push(descriptorSink(opened, json));

  if (fileDescriptor !== undefined) closeSync(fileDescriptor);
  fileDescriptor = opened;
  sinks = next;
  verbose = options.verbose ?? false;
}

function write(level: Level, message: string, fields: LogFields | undefined): void {
  for (const sink of sinks) {
    try {
      sink(level, message, fields);
    } catch {
      // A full disk or a closed pipe has nowhere to be reported, and must not cost a connection.
    }
  }
}

function openLogFile(path: string): number {
  try {
    return openSync(path, 'a', 0o644);
  } catch (cause) {
    throw new Error(`cannot open logfile: ${(cause as Error).message}`, { cause });
  }
}

function descriptorSink(fd: number, json: boolean): Sink {
  const put = descriptorWriter(fd);
  const format = json ? jsonLine : textLine;
  return (level, message, fields): void => put(format(level, message, fields));
}

function syslogSink(options: SyslogOptions, json: boolean): Sink {
  const put = syslogWriter(options);
  return (level, message, fields): void =>
    put(level, json ? jsonLine(level, message, fields).trimEnd() : textBody(message, fields));
}
