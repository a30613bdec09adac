import { createRequire } from 'node:module';

export const VERSION: string = (createRequire(import.meta.url)('../../package.json') as { version: string }).version;

/** The release of PgBouncer whose files and console pgweir follows. */
export const PGBOUNCER_VERSION = '1.25.2';

/** Monitors look for the word `PgBouncer`, and take the first number to tell which columns there are. */
export const VERSION_LINE = `PgBouncer ${PGBOUNCER_VERSION} (pgweir ${VERSION})`;
