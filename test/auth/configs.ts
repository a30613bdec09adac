import { type AuthPolicy, loadAuthPolicy } from '../../src/auth/policy.ts';
import type { Config, DatabaseEntry } from '../../src/config/config.ts';
import { DEFAULT_SETTINGS, SETTINGS, type SettingName, type Settings } from '../../src/config/settings.ts';
import { scratchFile } from './certificates.ts';

/** Settings as a file has them. */
export type Ini = Partial<Record<SettingName, string>>;

export function settingsOf(ini: Ini): Settings {
  const given = Object.entries(ini).map(([name, text]) => [name, SETTINGS[name as SettingName].kind.parse(text)]);
  return { ...DEFAULT_SETTINGS, ...Object.fromEntries(given) };
}

export function configOf(ini: Ini, shop: Partial<DatabaseEntry> = {}, secrets: Record<string, string> = {}): Config {
  return {
    file: undefined,
    settings: settingsOf(ini),
    databases: new Map([['shop', { name: 'shop', hosts: [], port: 5432, replicas: [], ...shop }]]),
    users: new Map(),
    peers: new Map(),
    secrets: new Map(Object.entries(secrets)),
    notices: [],
  };
}

export function policyFor(hba: string | Buffer, ident = '', ini: Ini = {}): AuthPolicy {
  const files = { auth_hba_file: scratchFile(hba), auth_ident_file: scratchFile(ident) };
  return loadAuthPolicy(configOf({ auth_type: 'hba', ...files, ...ini }));
}
