import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { withFileReads } from '../../src/config/file-reads.ts';
import { ConfigError, surveyConfig, withSetting } from '../../src/config/load.ts';
import { SETTING_NAMES, SETTINGS } from '../../src/config/settings.ts';
import { attempt, damaged, edited, fuzz, soupOf, stretched, unlessHung } from './fuzzing.ts';

/** The files are given in memory. Their names are relative, so no damage can make one that of a real file. */
function survey(ini: string | Buffer, userlist: string | Buffer = '') {
  const files = new Map(Object.entries({ 'p.ini': Buffer.from(ini), 'users.txt': Buffer.from(userlist) }));
  return withFileReads(files, new Map(), () => surveyConfig({ file: 'p.ini', env: {} }));
}

const WITH_USERS = '[pgweir]\nauth_file = users.txt';
const INI = [
  '[pgweir] ; own\nlisten_port = 6432 # port\nquery_timeout = 1.5s\nresult_cache_size = "64MB"',
  "[pgweir]\nstatement_cost_limit = 1e6\nadmin_users = a, b\nserver_reset_query = RESET ALL ; x\nverbose='1'",
  '[pgweir]\nproxy_protocol_networks = ::1\nunix_socket_mode = 0770\npool_mode = session\n%include users.txt',
  "[databases]\n'a b' = host=a, b port=1 user=u password='p''q' replicas=c:2*1.5,[::1]:3 pool_size=010\n[pgweir]",
  '[users]\nann = pool_mode = session\n[peers]\n01 = host="h" port=2\n[pgbouncer]',
];
const USERLISTS = ['"ann" "a""b" ; note\n"bob" ""', `"c" "SCRAM-SHA-256$4096:c2FsdA==$${'A'.repeat(44)}:x"`];
const URLS = ['postgres://ann:p%40@a:1,[::1]:1/db?sslmode=require&pool_size=2&query_timeout=1s&replicas=b'];
const PIECES = [...' \t\n\r=\'"[];#,*:.%0a1-@&?', "''", '""', ', ', 'a=b ', 'é', '\u2028', '\ufeff', '__proto__'];
const junk = soupOf(PIECES, 3);

/** No line break, quote or comment can be written inside a name. */
const plain = fc.stringMatching(/^[\w .é-]{1,20}$/);
const line = fc.string({ unit: 'binary', minLength: 1 }).filter((text) => !/[\0\r\n]/.test(text));

describe('an ini file', () => {
  test('gives back the names and passwords that were quoted into it, in any encoding', () => {
    const encoding = fc.constantFrom('utf8' as const, 'utf16le' as const);
    const property = fc.property(plain, line, encoding, fc.constantFrom('\n', '\r\n'), (name, password, as, end) => {
      const lines = ['[databases]', `"${name}" = user=u password='${password.replaceAll("'", "''")}' ; x`, '[pgweir]'];
      const { config, problems } = survey(Buffer.from(lines.join(end), as));
      expect([problems, config.databases.get(name)?.password]).toEqual([[], password]);
    });
    return fuzz(property, 300);
  });

  test('that is damaged has each problem placed', () => {
    const valid = fc.constantFrom(...INI);
    const bytes = valid.map((text) => Buffer.from(text));
    const property = fc.property(fc.oneof(edited(valid, junk), damaged(bytes)), (text) => {
      for (const problem of survey(text).problems) expect(problem).toMatch(/^p\.ini(:\d+)?: /);
    });
    return fuzz(property, 1500);
  });

  test('that includes itself many times over has a few problems', () => {
    const { problems } = unlessHung(() => survey(`[pgweir]\n${'%include p.ini\n'.repeat(20)}`));
    expect(problems[0]).toContain('does a file include itself?');
    expect(problems.length).toBeLessThanOrEqual(20);
  });
});

test('a value that a setting takes is shown in a form that it takes again', () => {
  const { config } = survey('[pgweir]');
  const names = fc.constantFrom(...SETTING_NAMES.filter((name) => !/auth_file|secret/.test(name)));
  const value = soupOf([...'0179.e-+x ,', 'ms', 'min', 'kB', 'GB', 'on', '::1', '/8', 'session', '2147483647'], 4);
  const property = fc.property(names, value, (name, text) => {
    const changed = attempt(() => withSetting(config, name, text), ConfigError);
    if (changed instanceof Error) return;
    const shown = SETTINGS[name].kind.show(changed.settings[name] as never);
    expect(withSetting(config, name, shown).settings[name]).toEqual(changed.settings[name]);
  });
  return fuzz(property, 1500);
});

describe('a user list', () => {
  test('gives back the names and secrets that were quoted into it', () => {
    const quote = (text: string) => `"${text.replaceAll('"', '""')}"`;
    const property = fc.property(fc.array(fc.tuple(line, line), { maxLength: 4 }), (users) => {
      const { config, problems } = survey(WITH_USERS, users.map((user) => user.map(quote).join(' ')).join('\n'));
      expect([problems, config.secrets]).toEqual([[], new Map(users)]);
    });
    return fuzz(property, 300);
  });

  test('that is damaged has at most one user or problem for each line, and no problem quotes it', () => {
    const property = fc.property(edited(fc.constantFrom(...USERLISTS), junk), (text) => {
      const { config, problems } = survey(WITH_USERS, text);
      expect(config.secrets.size + problems.length).toBeLessThanOrEqual(text.split(/[\r\n]/).length);
      expect(problems.join()).not.toMatch(/ann|bob|c2Fs/);
    });
    return fuzz(property, 700);
  });
});

test('a damaged URL gives one database, or problems', () => {
  const property = fc.property(edited(fc.constantFrom(...URLS), junk), (url) => {
    const outcome = attempt(() => surveyConfig({ url, env: {} }), ConfigError);
    expect(outcome instanceof Error ? 1 : outcome.config.databases.size).toBe(1);
  });
  return fuzz(property, 700);
});

describe('no long run of characters holds up', () => {
  const RUNS = PIECES.filter((piece) => !/[\r\n]|a=b/.test(piece));

  test('an ini file', () => {
    const property = fc.property(stretched(INI, RUNS), ({ text }) => {
      expect(unlessHung(() => survey(text())).config.file).toBe('p.ini');
    });
    return fuzz(property, 80);
  });

  test.for([
    ['[pgweir', ' ', 'x'],
    ['[', ' ', 'x'],
    ['[pgweir]\nadmin_users = a', ' ', 'b'],
    ['[pgweir]\nquery_timeout = ', '1', '!'],
    ['[pgweir]\n[databases]\na = host=a,', ' ', 'b='],
  ] as const)('%j with %j before %j', ([before, piece, after]) => {
    expect(unlessHung(() => survey(before + piece.repeat(400_000) + after)).config.file).toBe('p.ini');
  });

  test('a user list', () => {
    const property = fc.property(stretched(USERLISTS, RUNS), ({ text }) => {
      expect(unlessHung(() => survey(WITH_USERS, text())).problems.join().length).toBeLessThan(1000);
    });
    return fuzz(property, 30);
  });
});
