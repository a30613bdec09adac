import { ask } from '../../pool/ask.ts';
import type { Backend } from '../../pool/backend.ts';
import { SettingSet } from '../../pool/setting-set.ts';
import { fromHex, hexOf } from './setting-sql.ts';

/** The state of a new backend, which ALTER ROLE and ALTER DATABASE can change. Text is in byte strings. */
export interface Defaults {
  readonly reported: SettingSet;
  readonly sessionUser: string;
  readonly role: string;
  readonly searchPath: string;
  readonly isolation: string;
  /** The settings stored for this role and database, the most specific having won. */
  readonly stored: SettingSet;
}

const QUERY = `SELECT ${hexOf('current_user::pg_catalog.text')}, ${hexOf("pg_catalog.current_setting('search_path')")},
  ${hexOf('stored.setting')}, ${hexOf('session_user::pg_catalog.text')},
  ${hexOf("pg_catalog.current_setting('default_transaction_isolation')")}
FROM (SELECT) AS one LEFT JOIN (
  SELECT pg_catalog.unnest(setconfig) AS setting, setrole, setdatabase FROM pg_catalog.pg_db_role_setting
  WHERE setrole IN (0, (SELECT oid FROM pg_catalog.pg_roles WHERE rolname = session_user))
    AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()))
) AS stored ON true
ORDER BY stored.setrole, stored.setdatabase`;

export async function readDefaults(backend: Backend): Promise<Defaults> {
  // An entry may lead to another pooler's console, which has no catalog.
  const rows = backend.login.reported.get('server_version')?.endsWith('/bouncer') ? [] : await ask(backend, QUERY);
  const stored = new Map<string, string>();
  for (const row of rows) {
    const [, name, value] = /^([^=]+)=(.*)$/s.exec(fromHex(row[2])) ?? [];
    if (name !== undefined && value !== undefined) stored.set(name.toLowerCase(), value);
  }
  const { reported } = backend.conversation;
  const [role = '', searchPath = '', , sessionUser = '', isolation = ''] = (rows[0] ?? []).map(fromHex);
  return { reported, sessionUser, role, searchPath, isolation, stored: new SettingSet(stored) };
}
