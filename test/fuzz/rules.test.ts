import fc from 'fast-check';
import { expect, test } from 'vitest';
import { findRule } from '../../src/auth/hba.ts';
import { parseHba } from '../../src/auth/hba-file.ts';
import { parseIdent } from '../../src/auth/ident.ts';
import { RuleError } from '../../src/auth/rule-file.ts';
import { edited, fuzz, soupOf, stretched, unlessHung } from './fuzzing.ts';

const HBA = [
  'host a,"b c" all 10.0.0.0/8 md5 # note\nlocal all @names peer map=m',
  'hostssl sameuser ann ::ffff:1.2.3.4 ffff:: scram-sha-256 clientcert=verify-ca\nhost all @loop all reject',
  'host all all fe80::1%eth0/64 ldap ldapurl="ldaps://h:636/dc=x?uid?sub" ldapbindpasswd="p w"',
  'host all all all ldap ldapserver="a b:1" ldapprefix=cn= ldapport=389',
];
const IDENT = ['m ann bob\n"m" "a ""b""" all # note'];
const PIECES = [...' \t",#@/=:.%?\\[]+09af\0é', '""', 'all', '@names', '::', '__proto__'];
const junk = soupOf([...PIECES, '\n', '\r'], 3);

const FILES = new Map(Object.entries({ '/names': 'ann, bob,\n"c d" # note', '/loop': '@loop @loop @loop' }));

function parse(text: string) {
  const read = (path: string) => {
    if (!FILES.has(path)) throw new RuleError('no such file');
    return FILES.get(path) as string;
  };
  return parseHba('/hba', text, { maps: new Map([['m', []]]), read });
}

/** A line that gave neither a rule nor a problem would be skipped in silence, though it may be a `reject`. */
const saidLines = (text: string) => text.split(/\r\n?|\n/).filter((line) => !/^\s*(#|$)/.test(line)).length;

const name = fc.string({ unit: 'binary', minLength: 1 }).filter((text) => !/^\/|[\r\n]/.test(text));
const quote = (text: string) => `"${text.replaceAll('"', '""')}"`;

test('a rule matches the names that were quoted into it, and no others', () => {
  const names = fc.array(fc.oneof(name, fc.constantFrom('all', '@names', '+g', '#', ',')), { minLength: 1 });
  const property = fc.property(names, name, (users, other) => {
    const { rules, problems } = parse(`local all ${users.map(quote).join(', ')} trust`);
    const matches = (user: string) =>
      findRule(rules, { user, database: 'd', replication: 'none', address: undefined }, false) !== undefined;
    expect([problems, users.every(matches), matches(other)]).toEqual([[], true, users.includes(other)]);
  });
  return fuzz(property, 300);
});

test('an ident map gives back the names that were quoted into it', () => {
  const property = fc.property(name, name, name, (map, identity, user) => {
    const text = [map, identity, user].map(quote).join(' ');
    expect(parseIdent('ident', text)).toEqual({ maps: new Map([[map, [{ identity, user }]]]), problems: [] });
  });
  return fuzz(property, 300);
});

test('each line of a damaged HBA file gives a rule that can be tried, or a problem', () => {
  const property = fc.property(
    edited(fc.constantFrom(...HBA), junk),
    fc.oneof(fc.ipV4(), fc.ipV6()),
    (text, address) => {
      const { rules, problems } = parse(text);
      expect(rules.length + problems.length).toBe(saidLines(text));
      expect(findRule(rules, { user: 'ann', database: 'a', replication: 'none', address }, true)?.type).not.toBe(
        'local',
      );
    },
  );
  return fuzz(property, 2000);
});

test('each line of a damaged ident file gives an entry or a problem', () => {
  const property = fc.property(edited(fc.constantFrom(...IDENT), junk), (text) => {
    const { maps, problems } = parseIdent('ident', text);
    expect([...maps.values()].flat().length + problems.length).toBe(saidLines(text));
  });
  return fuzz(property, 1000);
});

test('no long run of characters holds up either file', () => {
  const property = fc.property(stretched([...HBA, ...IDENT], PIECES), ({ text }) => {
    const [{ rules, problems }] = unlessHung(() => [parse(text()), parseIdent('ident', text())] as const);
    expect(rules.length + problems.length).toBe(saidLines(text()));
  });
  return fuzz(property, 30);
});
