/** The `auth_file`: one `"user" "secret"` on each line. */

import type { Findings } from './findings.ts';

export const MAX_USER_BYTES = 127;
const MAX_SECRET_BYTES = 65_530;

/** Whatever follows the secret, after a space or a comment sign, is ignored. */
const USER_LINE = /^"((?:[^"]|"")*)"\s+"((?:[^"]|"")*)"(?=[\s;#]|$)/;
/** Captures the iterations, the salt, the stored key and the server key. */
export const SCRAM_SECRET: RegExp =
  /^SCRAM-SHA-256\$([1-9]\d{0,8}):([A-Za-z0-9+/]+={0,2})\$([A-Za-z0-9+/]{43}=):([A-Za-z0-9+/]{43}=)$/;

/** No problem repeats any part of its line. `namedAt` is where `auth_file` was set. */
export function readUserlist(path: string, namedAt: string, findings: Findings): Map<string, string> {
  const secrets = new Map<string, string>();
  for (const [index, untrimmed] of findings.readLines(path, namedAt)?.entries() ?? []) {
    const line = untrimmed.trim();
    if (line === '' || /^[;#]/.test(line)) continue;
    const place = `${path}:${index + 1}`;
    const [user, secret] = (USER_LINE.exec(line) ?? []).slice(1).map((field) => field.replaceAll('""', '"'));
    if (user === undefined || secret === undefined) {
      const hint = /[“”]/.test(line)
        ? 'straight quotes, not curly ones'
        : 'each in double quotes, with "" for a quote inside';
      findings.problem(place, `expected "user" "secret": ${hint}`);
    } else if (Buffer.byteLength(user) > MAX_USER_BYTES) {
      findings.problem(place, `the user name is longer than ${MAX_USER_BYTES} bytes`);
    } else if (Buffer.byteLength(secret) > MAX_SECRET_BYTES) {
      findings.problem(place, `the secret is longer than ${MAX_SECRET_BYTES} bytes`);
    } else {
      if (secret.startsWith('SCRAM-SHA-256$') && !SCRAM_SECRET.test(secret)) {
        findings.notice(place, 'this looks like a damaged SCRAM secret, and is taken as a plain password');
      }
      secrets.set(user, secret);
    }
  }
  return secrets;
}
