import { readFileSync } from 'node:fs';
import pg from 'pg';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/admin/table.ts';
import {
  cellsOf,
  cleanUpLater,
  connect,
  errorOf,
  msg,
  noticesOf,
  rowsOf,
  startPgweir,
  tagsOf,
  typesOf,
} from '../harness/index.ts';

const pgweir = await startPgweir({});
const openConsole = () => pgweir.connect({ database: 'pgbouncer' });

test('a SHOW runs through Parse, Bind, Describe and Execute', async () => {
  const admin = await openConsole();
  const described = await admin.exchange(msg.parse('SHOW STATE', 's'), msg.describe('S', 's'), msg.sync());
  expect(typesOf(described)).toBe('1tTZ');
  const replies = await admin.exchange(msg.bind({ statement: 's' }), msg.describe('P'), msg.execute(), msg.sync());
  expect(typesOf(replies)).toBe('2TDDDCZ');
  expect(rowsOf(replies)[0]).toEqual(['active', 'yes']);
  expect(tagsOf(replies)).toEqual(['SHOW']);
});

test('a portal gives its rows in batches', async () => {
  const admin = await openConsole();
  const batches = [msg.execute('', 2), msg.execute('', 2)];
  expect(typesOf(await admin.exchange(msg.parse('SHOW STATE'), msg.bind(), ...batches, msg.sync()))).toBe('12DDsDCZ');
});

test('after an error everything is skipped up to Sync', async () => {
  const admin = await openConsole();
  const replies = await admin.exchange(msg.run('SHOW NONSENSE'), msg.run('SHOW STATE'), msg.sync());
  expect(typesOf(replies)).toBe('EZ');
  expect(errorOf(replies)?.message).toBe("invalid command 'SHOW NONSENSE', use SHOW HELP;");
  expect(errorOf(await admin.exchange(msg.bind({ statement: 'absent' }), msg.sync()))?.code).toBe('26000');
  expect(await admin.value('SHOW STATE')).toBe('suspended');
});

test('numbers come in binary when a driver asks for that', async () => {
  const own = await startPgweir({});
  const admin = await own.connect({ database: 'pgbouncer' });
  const firstRow = async (sql: string) => {
    const replies = await admin.exchange(msg.parse(sql), msg.bind({ resultFormats: [1] }), msg.execute(), msg.sync());
    return cellsOf(replies[2]?.body ?? Buffer.alloc(2)).map((cell) => cell?.toString('hex'));
  };
  expect((await firstRow('SHOW LISTS'))[1]).toBe('00000001');
  expect((await firstRow('SHOW STATS_TOTALS')).slice(1, 3)).toEqual(['0000000000000000', '00010000000000000002']);
});

test('node-postgres reads typed values through a named statement', async () => {
  const client = new pg.Client({ host: pgweir.host, port: pgweir.port, user: 'postgres', database: 'pgbouncer' });
  await client.connect();
  cleanUpLater(() => client.end());
  const { rows } = await client.query({ name: 'databases', text: 'SHOW DATABASES' });
  expect(rows).toMatchObject([{ name: 'pgbouncer', port: pgweir.port, host: null }]);
});

test.each(['', ';', '-- ping', '/* ping */ ;'])('the ping %j gets EmptyQueryResponse', async (text) => {
  expect(typesOf(await (await openConsole()).query(text))).toBe('IZ');
});

test.each(['SELECT 1', 'BEGIN', 'SHOW', 'SHOW POOLS now', 'SHOW POOLS; SHOW STATS', 'DISABLE', 'PAUSE "a', 'SHOW /*'])(
  '%j is refused and the console goes on',
  async (text) => {
    const replies = await (await openConsole()).query(text);
    expect(typesOf(replies)).toBe('EZ');
    expect(errorOf(replies)?.message).toBe(`invalid command '${text}', use SHOW HELP;`);
  },
);

test('what a driver sets as it connects is let pass', async () => {
  const admin = await openConsole();
  expect(noticesOf(await admin.query("SET application_name = 'JDBC'"))).toMatchObject([{ message: 'SET ignored' }]);
  expect(await admin.value('SHOW DateStyle')).toBe('ISO');
});

test('SHOW HELP lists the commands, and every report answers', async () => {
  const admin = await openConsole();
  expect(noticesOf(await admin.query('SHOW HELP'))[0]?.detail).toContain('\tPAUSE [database]\n');
  for (const { name } of COMMANDS.filter(({ columns, takes }) => columns && !takes)) {
    expect(typesOf(await admin.query(name)), name).toMatch(/^TD*CZ$/);
  }
  await expect(admin.rows('SHOW FDS')).rejects.toThrow('SHOW FDS is not supported');
});

test('disable_pqexec holds on the console too', async () => {
  const strict = await startPgweir({ settings: { disable_pqexec: 1 } });
  const admin = await connect(strict, { database: 'pgbouncer' });
  expect(typesOf(await admin.exchange(msg.run('SHOW VERSION'), msg.sync()))).toBe('12DCZ');
  admin.send(msg.query('SHOW VERSION'));
  expect(errorOf(await admin.readToEnd())).toMatchObject({ severity: 'FATAL', message: 'PQexec disallowed' });
});

test('the manual lists every command that SHOW HELP does', () => {
  const page = readFileSync('docs/console.md', 'utf8');
  const names = COMMANDS.filter(({ unlisted }) => !unlisted).map(({ name }) => name);
  expect(names.filter((name) => !RegExp(`\`(SHOW )?${name.replace('SHOW ', '')}[\` ]`).test(page))).toEqual([]);
});
