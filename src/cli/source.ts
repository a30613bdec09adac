import type { ConfigSource } from '../config/config.ts';
import { isUrl } from '../config/url.ts';

/** The source that a command's argument names. */
export function configSource(target: string | undefined, overrides: Record<string, string> = {}): ConfigSource {
  // Taken for a file name, this would be repeated in an error, password and all.
  if (target !== undefined && !isUrl(target) && /(^|\s)(host|dbname|user|password)=|:[^/]*@/.test(target)) {
    throw new Error('a server is given as a URL: postgres://user:password@host:port/database');
  }
  return { [target !== undefined && isUrl(target) ? 'url' : 'file']: target, env: process.env, overrides };
}
