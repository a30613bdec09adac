import type { Settings } from './settings.ts';

/** What `configureLog` takes. Neither folder may import the other, so they meet by shape. */
export interface LogSettings {
  readonly format: Settings['log_format'];
  readonly quiet: boolean;
  readonly verbose: boolean;
  readonly file: string | undefined;
  readonly syslog: { readonly ident: string; readonly facility: Settings['syslog_facility'] } | undefined;
}

export function logOptions(settings: Settings): LogSettings {
  return {
    format: settings.log_format,
    quiet: settings.quiet,
    verbose: settings.verbose > 0,
    file: settings.logfile || undefined,
    syslog: settings.syslog ? { ident: settings.syslog_ident, facility: settings.syslog_facility } : undefined,
  };
}
