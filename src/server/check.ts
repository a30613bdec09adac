import { AuthPolicyError } from '../auth/policy.ts';
import type { Config } from '../config/config.ts';
import { messageOf } from '../protocol/errors.ts';
import { Directory } from './directory.ts';
import { loadEnvironment } from './environment.ts';

/** The problems in the HBA, ident and TLS files that `config` names. */
export function checkFiles(config: Config): string[] {
  try {
    loadEnvironment(config);
    return [];
  } catch (error) {
    return error instanceof AuthPolicyError ? error.problems : [messageOf(error)];
  }
}

/** Logs in to each database whose user is known without a client. */
export async function checkNodes(config: Config): Promise<{ lines: string[]; ok: boolean }> {
  const directory = new Directory(loadEnvironment(config), (): void => {});
  const lines: string[] = [];
  let ok = true;
  for (const database of directory.databases.values()) {
    const [firstUser] = config.secrets.keys();
    const user = database.entry.user ?? firstUser;
    try {
      if (user === undefined) throw new Error('there is no user to log in as');
      const backend = await database.accountOf(directory.user(user)).dial(new Map());
      lines.push(`${database.name}: PostgreSQL ${backend.login.reported.get('server_version')}`);
      backend.close('check done');
    } catch (error) {
      lines.push(`${database.name}: ${messageOf(error)}`);
      ok = false;
    }
  }
  return { lines, ok };
}
