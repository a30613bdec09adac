import type { LogOptions } from '../telemetry/log.ts';
import type { Settings } from './settings.ts';

export function logOptions(settings: Settings): LogOptions {
  return {
    format: settings.log_format,
    quiet: settings.quiet,
    verbose: settings.verbose > 0,
    file: settings.logfile || undefined,
    syslog: settings.syslog ? { ident: settings.syslog_ident, facility: settings.syslog_facility } : undefined,
  };
}
