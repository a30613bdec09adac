import { bracketed } from '../system/ip-address.ts';
import { RuleError } from './rule-file.ts';

export type Scope = 'base' | 'one' | 'sub';

/** How a user name becomes the entry to bind as. */
export type LdapLookup =
  | { readonly kind: 'pattern'; readonly prefix: string; readonly suffix: string }
  | {
      readonly kind: 'search';
      readonly base: string;
      readonly scope: Scope;
      /** `$username` stands for the user. */
      readonly filter: string;
      readonly bindDn: string;
      readonly bindPassword: string;
    };

export interface LdapOptions {
  /** Tried in order, until one answers. */
  readonly urls: readonly string[];
  readonly startTls: boolean;
  readonly lookup: LdapLookup;
}

const SEARCH_OPTIONS = ['ldapbasedn', 'ldapbinddn', 'ldapbindpasswd', 'ldapsearchattribute', 'ldapsearchfilter'];
const OTHER_OPTIONS = ['ldapurl', 'ldapserver', 'ldapport', 'ldapscheme', 'ldaptls', 'ldapprefix', 'ldapsuffix'];
const SCOPES: readonly Scope[] = ['base', 'one', 'sub'];
const LDAP_URL =
  /^(ldaps?):\/\/(?:\[([^\]]+)\]|([^/:?]+))(?::(\d+))?(?:\/([^?]*)(?:\?([^?]*)(?:\?([^?]*)(?:\?([^?]*))?)?)?)?$/;

/** Takes PostgreSQL's options, and throws RuleError. An option given by name wins over its part of `ldapurl`. */
export function parseLdapOptions(given: ReadonlyMap<string, string>): LdapOptions {
  if ([...given.keys()].some((name) => !SEARCH_OPTIONS.includes(name) && !OTHER_OPTIONS.includes(name))) {
    const known = [...OTHER_OPTIONS, ...SEARCH_OPTIONS].join(', ');
    throw new RuleError(`unknown LDAP option, or a value with a comma outside quotes; the options are ${known}`);
  }
  const url = given.get('ldapurl');
  const options = new Map([...(url === undefined ? [] : partsOfUrl(url)), ...given]);
  const startTls = options.get('ldaptls') ?? '0';
  if (startTls !== '0' && startTls !== '1') throw new RuleError('ldaptls must be 0 or 1');
  return { urls: serverUrls(options), startTls: startTls === '1', lookup: lookupOf(options) };
}

function partsOfUrl(url: string): [string, string][] {
  const match = LDAP_URL.exec(url);
  if (!match) throw new RuleError('ldapurl must look like ldap[s]://host[:port]/basedn[?attribute[?scope[?filter]]]');
  const [, ldapscheme, ipv6, host, ldapport, ldapbasedn, attributes, scope, ldapsearchfilter] = match;
  const ldapsearchattribute = attributes?.split(',')[0];
  const parts = { ldapscheme, ldapserver: ipv6 ?? host, ldapport, ldapbasedn, ldapsearchattribute, ldapsearchfilter };
  try {
    return Object.entries({ ...parts, scope: scope || 'base' }).flatMap(([name, value]): [string, string][] =>
      value ? [[name, decodeURIComponent(value)]] : [],
    );
  } catch {
    throw new RuleError('ldapurl has a bad % escape');
  }
}

function serverUrls(options: ReadonlyMap<string, string>): string[] {
  const scheme = options.get('ldapscheme') ?? 'ldap';
  if (scheme !== 'ldap' && scheme !== 'ldaps') throw new RuleError('ldapscheme must be ldap or ldaps');
  const port = options.get('ldapport') ?? (scheme === 'ldap' ? '389' : '636');
  const hosts = options.get('ldapserver')?.match(/\S+/g);
  if (!hosts) throw new RuleError('LDAP needs ldapserver or ldapurl');
  return hosts.map((name) => {
    const host = bracketed(name);
    const url = /:\d+$/.test(host) ? `${scheme}://${host}` : `${scheme}://${host}:${port}`;
    if (!URL.canParse(url) || !/:[1-9]\d*$/.test(url)) throw new RuleError('ldapserver or ldapport is not valid');
    return url;
  });
}

function lookupOf(options: ReadonlyMap<string, string>): LdapLookup {
  if (options.has('ldapprefix') || options.has('ldapsuffix')) {
    const searching = SEARCH_OPTIONS.find((name) => options.has(name));
    if (searching) throw new RuleError(`${searching} cannot be used with ldapprefix or ldapsuffix`);
    return { kind: 'pattern', prefix: options.get('ldapprefix') ?? '', suffix: options.get('ldapsuffix') ?? '' };
  }
  const base = options.get('ldapbasedn');
  if (base === undefined) throw new RuleError('LDAP needs ldapbasedn, ldapprefix or ldapsuffix');
  const attribute = options.get('ldapsearchattribute');
  const filter = options.get('ldapsearchfilter');
  if (attribute && filter) throw new RuleError('ldapsearchattribute cannot be used with ldapsearchfilter');
  const scope = SCOPES.find((known) => known === (options.get('scope') ?? 'sub'));
  if (scope === undefined) throw new RuleError('the scope in ldapurl must be base, one or sub');
  return {
    kind: 'search',
    base,
    scope,
    filter: filter || `(${attribute || 'uid'}=$username)`,
    bindDn: options.get('ldapbinddn') ?? '',
    bindPassword: options.get('ldapbindpasswd') ?? '',
  };
}
