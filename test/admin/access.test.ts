import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/admin/table.ts';
import { nativeCallsAvailable } from '../../src/protocol/socket-options.ts';
import { connect, skipForLackOf, startCluster, startPgweir } from '../harness/index.ts';

const cluster = await startCluster();
const userlist = { boss: 'b', bos: 'b', boss2: 'b', watcher: 'w', pgbouncer: 'p' };
const settings = { auth_type: 'scram-sha-256', admin_users: 'postgres, boss', stats_users: 'watcher' };
const pgweir = await startPgweir({ cluster, settings, userlist });
const WATCHER = { database: 'pgbouncer', user: 'watcher', password: 'w' };

test('every command that is not a SHOW, or a SET that does nothing, is for admins', () => {
  const open = COMMANDS.filter(({ access }) => access === 'stats');
  expect(open.filter(({ name }) => !/^(SHOW|SET) /.test(name))).toEqual([]);
});

test.each(COMMANDS.filter(({ access }) => access === 'admin'))('a stats user may not run $name', async (command) => {
  const required = (command.takes ?? '').replace(/\[.*?\]/g, '');
  await expect(pgweir.console(`${command.name} ${required}`, WATCHER)).rejects.toThrow('admin access needed');
  expect(await pgweir.console('SHOW STATE', WATCHER)).toContainEqual({ key: 'active', value: 'yes' });
});

test.each(['bos', 'boss2'])('%s is not let in for having a name like that of an admin', async (user) => {
  await expect(pgweir.connect({ database: 'pgbouncer', user, password: 'b' })).rejects.toThrow('not allowed');
});

test('an admin needs its password', async () => {
  const login = { database: 'pgweir', user: 'boss', password: 'wrong' };
  await expect(pgweir.connect(login)).rejects.toMatchObject({ code: '28P01' });
});

test("the user pgbouncer needs no password from pgweir's own account, on the Unix socket alone", async (context) => {
  if (!nativeCallsAvailable()) skipForLackOf(context, 'koffi');
  const login = { database: 'pgbouncer', user: 'pgbouncer', password: 'wrong' };
  const socket = { host: pgweir.directory, port: pgweir.port };
  expect(await (await connect(socket, login)).rows('RELOAD')).toEqual([]);
  await expect(pgweir.connect(login)).rejects.toMatchObject({ code: '28P01' });
  await expect(connect(socket, { ...login, user: 'boss' })).rejects.toMatchObject({ code: '28P01' });
});

test('rights that a reload takes away are gone from an open console', async () => {
  const own = await startPgweir({ settings, userlist });
  const boss = await own.connect({ database: 'pgbouncer', user: 'boss', password: 'b' });
  await own.rewriteConfig({ settings: { admin_users: 'postgres' } });
  await boss.rows('RELOAD');
  await expect(boss.rows('PAUSE')).rejects.toThrow('not allowed');
});

test('the limits for a user or a database hold for stats users, and never keep an admin out', async () => {
  const limits = { max_user_client_connections: 1, max_db_client_connections: 2, stats_users: 'watcher, bos' };
  const own = await startPgweir({ settings: { ...settings, ...limits }, userlist });
  await own.connect(WATCHER);
  await expect(own.connect(WATCHER)).rejects.toThrow('max_user_client_connections');
  await own.connect({ database: 'pgbouncer' });
  await expect(own.connect({ ...WATCHER, user: 'bos', password: 'b' })).rejects.toThrow('max_db_client_connections');
  expect(await own.console('SHOW CLIENTS')).toHaveLength(3);
});

test("a database entry can lead to another pooler's console", async () => {
  const front = await startPgweir({ server: pgweir, databases: { behind: { dbname: 'pgbouncer' } } });
  const client = await front.connect({ database: 'behind', parameters: { application_name: 'psql' } });
  expect(await client.rows('SHOW CONFIG')).toContainEqual(expect.objectContaining({ value: `${pgweir.port}` }));
});

test('the console opens when max_client_conn is used up, and takes none of it', async () => {
  const own = await startPgweir({ cluster, settings: { max_client_conn: 1 } });
  await own.connect({ database: 'pgbouncer' });
  await own.connect();
  await expect(own.connect()).rejects.toMatchObject({ code: '53300' });
  expect(await own.console('SHOW CLIENTS')).toHaveLength(3);
});
