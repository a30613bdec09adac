import type { Settings } from '../../config/settings.ts';
import { MAX_USER_BYTES } from '../../config/userlist.ts';
import { SettingSet } from '../../pool/setting-set.ts';
import { refusals } from '../../protocol/refusals.ts';
import { fromByteString, type StartupMessage, VERSION_3_2 } from '../../protocol/startup.ts';
import { foldCase } from '../../sql/fold-case.ts';
import type { Endpoint } from '../../telemetry/identity.ts';

/** What a StartupMessage asks for. */
export interface StartupRequest {
  readonly user: string;
  readonly database: string;
  readonly replication: 'none' | 'physical' | 'logical';
  readonly settings: SettingSet;
  /** The names among `settings` that `ignore_startup_parameters` covers. */
  readonly optional: ReadonlySet<string>;
  /** The protocol version has room for a long cancel key. */
  readonly longKey: boolean;
}

const MAX_DATABASE_BYTES = 63;
const NOT_SETTINGS: readonly string[] = ['user', 'database', 'replication', 'options'];

export function readRequest(
  { parameters, version }: StartupMessage,
  peer: Endpoint,
  settings: Settings,
): StartupRequest {
  const user = parameters.get('user');
  if (!user) throw refusals.noUser();
  const database = parameters.get('database') || user;
  if (user.length > MAX_USER_BYTES) throw refusals.nameTooLong('username');
  if (database.length > MAX_DATABASE_BYTES && parameters.get('database')) throw refusals.nameTooLong('database name');

  const listed = settings.ignore_startup_parameters.map(foldCase);
  // PostgreSQL applies `options` first, so the packet's own parameters win.
  const values = new Map(readOptions(parameters.get('options') ?? '', listed.includes('options')));
  const optional = new Set(listed.includes('options') ? [...listed, ...values.keys()] : listed);
  for (const [name, value] of parameters) if (!NOT_SETTINGS.includes(name)) values.set(foldCase(name), value);
  // A replication connection passes its settings on at login, where these would choose the user and the database.
  for (const name of NOT_SETTINGS) if (values.has(name)) throw refusals.notASetting(name);
  if (settings.application_name_add_host) {
    values.set('application_name', `${values.get('application_name') ?? 'app'} - ${peer.address}:${peer.port}`);
  }
  return {
    user: fromByteString(user),
    database: fromByteString(database),
    replication: readReplication(parameters.get('replication')),
    settings: new SettingSet(values),
    optional,
    longKey: version >= VERSION_3_2,
  };
}

function readReplication(value: string | undefined): StartupRequest['replication'] {
  if (value === undefined || /^(f(a(l(se?)?)?)?|no?|off?|0)$/i.test(value)) return 'none';
  if (value === 'database') return 'logical';
  if (/^(t(r(ue?)?)?|y(es?)?|on|1)$/i.test(value)) return 'physical';
  throw refusals.invalidValue('replication', fromByteString(value));
}

/** Splits at spaces that no backslash escapes, and reads `-c name=value` and `--name=value`. */
export function readOptions(options: string, lenient: boolean): [string, string][] {
  const words = (options.match(/(?:\\[\s\S]|[^ \t\n\r\f\v\\])+/g) ?? []).map((word): string =>
    word.replace(/\\([\s\S])/g, '$1'),
  );
  const settings: [string, string][] = [];
  for (let index = 0; index < words.length; index++) {
    const word = words[index] as string;
    const assignment = word === '-c' ? words[++index] : /^-[c-]/.test(word) ? word.slice(2) : undefined;
    const [, name, value] = /^([^=]+)=(.*)$/s.exec(assignment ?? '') ?? [];
    if (name !== undefined && value !== undefined) settings.push([foldCase(name).replaceAll('-', '_'), value]);
    else if (!lenient) throw refusals.badStartupOption();
  }
  return settings;
}
