import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import type { Config } from '../../src/config/config.ts';
import { loadConfig } from '../../src/config/load.ts';
import { folder, load, problemsOf, withoutFolders } from './files.ts';

const CLEAN = `[databases]
café = host=db1 port=5433 pool_size=5
[users]
app = pool_mode=session
[pgbouncer]
pool_mode = transaction
admin_users = ann, bob
logfile = /var/log/p.log
`;

const meaning = ({ settings, databases, users }: Config): object => ({ ...settings, conffile: '', databases, users });

describe('a file as people save it', () => {
  test.each<[string, string | Buffer]>([
    ['a byte-order mark', `\uFEFF${CLEAN}`],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['CR', CLEAN.replaceAll('\n', '\r')],
    ['UTF-16LE', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(`\uFEFF${CLEAN}`, 'utf16le').swap16()],
    ['UTF-16 with no mark', Buffer.from(CLEAN, 'utf16le')],
    ['indentation and tabs', CLEAN.replace(/^/gm, ' \t').replaceAll(' p', '\tp')],
    ['no-break spaces', CLEAN.replaceAll(' ', '\u00a0')],
    ['capitals', CLEAN.replace(/pool_\w+|host|transaction|\[\w+\]/g, (word) => word.toUpperCase())],
    ['trailing comments', CLEAN.replaceAll('\n', " ; it's a=b\n")],
    ['quoted values', CLEAN.replace(/= (transaction|\/var.*)/g, '= "$1"')],
    ['the section name pgweir', CLEAN.replace('pgbouncer', 'pgweir')],
    ['a Latin-1 comment', Buffer.concat([Buffer.from('; café\n', 'latin1'), Buffer.from(CLEAN)])],
  ])('reads the same with %s', (_, content) => {
    expect(meaning(load(content))).toEqual(meaning(load(CLEAN)));
  });

  test('a name in a legacy code page is refused with its line', () => {
    expect(problemsOf(() => load(Buffer.from(CLEAN, 'latin1')))).toEqual([
      'p.ini:2: this line is not UTF-8; save the file as UTF-8',
    ]);
  });

  test('SQL keeps its semicolons, and what looks like a comment gets a notice', () => {
    const { settings, notices } = load(
      '[pgweir]\nserver_reset_query = RESET ALL; UNLISTEN *\nserver_check_query = SELECT 1 # ping',
    );
    expect([settings.server_reset_query, settings.server_check_query]).toEqual([
      'RESET ALL; UNLISTEN *',
      'SELECT 1 # ping',
    ]);
    expect(withoutFolders(notices)).toEqual([expect.stringMatching(/^p.ini:3: server_check_query runs to the end/)]);
  });

  test('the example file loads without a notice', () => {
    const { databases, notices } = loadConfig({ file: 'config/pgweir.ini', env: {} });
    expect([[...databases.keys()], notices]).toEqual([['shop'], []]);
  });
});

describe('problems', () => {
  test('all are reported at once, in the order of the file, with the nearest name', () => {
    const lines = [
      'stray = 1',
      '[databases]',
      'a = prot=1',
      'pgweir =',
      '[user]',
      'x = y',
      '[pgweir]',
      'pool_mode = transation',
      'max_clients_conn = 5',
      'pool_size = 5',
      'listen_port 6432',
    ];
    expect(problemsOf(() => load(lines.join('\n')))).toEqual([
      'p.ini:1: this line comes before any section; start with [pgweir] or [databases]',
      'p.ini:3: unknown key "prot"; did you mean "port"?',
      expect.stringMatching(/^p.ini:4: the database name "pgweir" is reserved/),
      'p.ini:5: unknown section [user]; did you mean "users"?',
      'p.ini:8: pool_mode: "transation" is not one of session, transaction, statement; did you mean "transaction"?',
      'p.ini:9: unknown setting "max_clients_conn"; did you mean "max_client_conn"?',
      'p.ini:10: unknown setting "pool_size", which is a key of [databases]; did you mean "default_pool_size"?',
      expect.stringMatching(/^p.ini:11: expected name = value/),
    ]);
  });

  test('an empty file is no configuration', () => {
    expect(problemsOf(() => load(''))).toEqual(['p.ini: the file has no [pgweir] or [pgbouncer] section']);
  });

  test.each([
    'a = user=u password=open hunter2',
    'a = user=u password=open hunter2=x',
    "a = user=u password='hunter2",
    'a = user=u passwrd=hunter2',
    'a = port=1,password=hunter2',
    'a = host=postgres://u:hunter2@h',
    'a = postgres://u:hunter2@h/db',
    'hunter2',
  ])('the problem in %j does not repeat the password', (line) => {
    const problems = problemsOf(() => load(`[pgweir]\n[databases]\n${line}`));
    expect(problems).toEqual([expect.stringMatching(/^p.ini:3: /)]);
    expect(problems[0]).not.toContain('hunter2');
  });

  test('any mix of the syntax gives a Config or a ConfigError', () => {
    const { write } = folder();
    const pieces = [
      '[pgweir]\n',
      '\n[databases]\n',
      '\n[peers]\n',
      '\n',
      'a = ',
      'host=',
      'replicas=',
      'port=',
      'constructor',
      '__proto__',
      ...'=\'";#,*:[] 0x',
    ];
    fc.assert(
      fc.property(fc.array(fc.constantFrom(...pieces), { maxLength: 30, size: 'max' }), (parts) => {
        problemsOf(() => loadConfig({ file: write('p.ini', parts.join('')), env: {} }));
      }),
      { seed: 7, numRuns: 500 },
    );
  });
});

describe('%include', () => {
  test('the section carries into the file and back out', () => {
    const inner = folder().write('inner.ini', 'a = port=1\n[pgweir]\nverbose = 1');
    const { databases, settings } = load(`[databases]\n%include ${inner}\nverbose = 2`);
    expect([databases.get('a')?.port, settings.verbose]).toEqual([1, 2]);
  });

  test('a loop and a missing file are each named', () => {
    const { path, write } = folder();
    const file = write('loop.ini', `[pgweir]\n%include ${path}/loop.ini`);
    expect(problemsOf(() => load(`%include ${path}/gone.ini\n%include ${file}`)).sort()).toEqual([
      'loop.ini:2: %include is nested over 10 deep; does a file include itself?',
      'p.ini:1: cannot read gone.ini: no such file or directory',
    ]);
  });

  test('a second [pgbouncer] header keeps the settings above it, and says so', () => {
    const { settings, notices } = load('[pgbouncer]\nverbose = 1\n[pgbouncer]\n');
    expect(settings.verbose).toBe(1);
    expect(notices).toEqual([expect.stringContaining('PgBouncer would reset them')]);
  });
});

describe('the user list', () => {
  const withUsers = (content: string | Buffer): Config =>
    load(`[pgweir]\nauth_file = ${folder().write('users.txt', content)}`);

  test('comments, doubled quotes, empty secrets and extra fields are read', () => {
    const text = '\uFEFF# staff\r\n; more\r\n  "ann"\t"a""b\\" "" ""\r\n"bob" "" ; none\r\n';
    expect([...withUsers(Buffer.from(text, 'utf16le')).secrets]).toEqual([
      ['ann', 'a"b\\'],
      ['bob', ''],
    ]);
  });

  const KEY = `${'A'.repeat(43)}=`;
  test.each([
    [`4096:c2FsdA==$${KEY}:${KEY}`, 0],
    [`0:c2FsdA==$${KEY}:${KEY}`, 1],
    [`4096:c2_sdA==$${KEY}:${KEY}`, 1],
    [`4096:c2FsdA==$${KEY}:${'A'.repeat(44)}`, 1],
  ])('the SCRAM secret %s gets %i notices of damage', (rest, count) => {
    const { notices } = withUsers(`"ann" "SCRAM-SHA-256$${rest}"`);
    expect(notices.filter((notice) => notice.includes('damaged SCRAM secret'))).toHaveLength(count);
  });

  test.each(['ann hunter2', '"ann" "hunter2', '"ann" "hun"ter2"', '“ann” “hunter2”'])(
    '%s is refused by its line alone',
    (line) => {
      const problems = problemsOf(() => withUsers(`"ok" "ok"\n${line}`));
      expect(problems).toEqual([expect.stringMatching(/^users.txt:2: expected "user" "secret"/)]);
      expect(problems[0]).not.toContain('hun');
    },
  );
});
