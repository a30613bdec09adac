/** The one table behind the file, the environment, SHOW CONFIG and the reference page. */

import type { Setting } from './setting.ts';
import { POOLING, TIMEOUTS } from './table/pooling.ts';
import { LISTENING, LOGGING, NETWORK, PROCESS } from './table/process.ts';
import { CACHE, COST, ROUTING } from './table/queries.ts';
import { AUTHENTICATION, TLS } from './table/security.ts';

export const TOPICS: Readonly<Record<string, Readonly<Record<string, Setting<unknown>>>>> = {
  Listening: LISTENING,
  Pooling: POOLING,
  Timeouts: TIMEOUTS,
  'Read routing': ROUTING,
  'Result cache': CACHE,
  'Cost limits': COST,
  Authentication: AUTHENTICATION,
  TLS,
  Logging: LOGGING,
  Process: PROCESS,
  'DNS and sockets': NETWORK,
};

export const SETTINGS = {
  ...LISTENING,
  ...POOLING,
  ...TIMEOUTS,
  ...ROUTING,
  ...CACHE,
  ...COST,
  ...AUTHENTICATION,
  ...TLS,
  ...LOGGING,
  ...PROCESS,
  ...NETWORK,
};

export type SettingName = keyof typeof SETTINGS;

/** Times are in milliseconds, sizes in bytes, and text that is not set is ''. */
export type Settings = { readonly [Name in SettingName]: ReturnType<(typeof SETTINGS)[Name]['kind']['parse']> };

export type ReadConsistency = Settings['read_consistency'];

export const SETTING_NAMES: readonly SettingName[] = (Object.keys(SETTINGS) as SettingName[]).sort();

export function isSettingName(name: string): name is SettingName {
  return Object.hasOwn(SETTINGS, name);
}

export const DEFAULT_SETTINGS: Settings = Object.fromEntries(
  SETTING_NAMES.map((name) => [name, SETTINGS[name].kind.parse(SETTINGS[name].default ?? '')]),
) as Settings;

/** A row of SHOW CONFIG. */
export interface ShownSetting {
  readonly key: SettingName;
  readonly value: string | null;
  readonly default: string | null;
  readonly changeable: 'yes' | 'no';
}

/** Every setting by name, in PgBouncer's units, with the LDAP bind password masked. */
export function showSettings(settings: Settings): ShownSetting[] {
  return SETTING_NAMES.map((key): ShownSetting => {
    const row: Setting<unknown> = SETTINGS[key];
    const shown = row.kind
      .show(settings[key])
      .replace(/("ldapbindpasswd=)[^"]*|(ldapbindpasswd=)(?:"[^"]*"|\S)*/gi, '$1$2***');
    return {
      key,
      value: shown === '' && row.default === null ? null : shown,
      default: row.default,
      changeable: row.restart ? 'no' : 'yes',
    };
  });
}
