import { execFileSync } from 'node:child_process';

/** Takes on an account's user id and all its groups, for good. */
export function switchAccount(name: string): void {
  if (!process.setuid || !process.setgid || !process.setgroups) throw new Error('the setting user needs a Unix system');
  const [uid] = idsOf(name, '-u');
  if (uid === process.getuid?.()) return;
  if (process.getuid?.() !== 0) throw new Error(`only root can switch to the user "${name}"`);
  // Groups first: once the user id has changed, they no longer can.
  process.setgroups(idsOf(name, '-G'));
  process.setgid(idsOf(name, '-g')[0]);
  process.setuid(uid);
}

/** Node cannot look up another account, and /etc/passwd would miss one from a directory service. */
function idsOf(name: string, which: '-u' | '-g' | '-G'): [number, ...number[]] {
  try {
    const printed = execFileSync('id', [which, '--', name], { encoding: 'utf8', stdio: 'pipe' });
    const [first = '', ...rest] = printed.trim().split(' ');
    return [Number.parseInt(first, 10), ...rest.map(Number)];
  } catch (cause) {
    const missing = (cause as NodeJS.ErrnoException).code === 'ENOENT';
    throw new Error(missing ? 'the setting user needs the id command' : `there is no system user "${name}"`, { cause });
  }
}
