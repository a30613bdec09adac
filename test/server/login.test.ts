import { expect, test } from 'vitest';
import {
  type Address,
  dial,
  errorOf,
  frame,
  int32,
  msg,
  noticesOf,
  startCluster,
  startFakeServer,
  startPgweir,
  typesOf,
} from '../harness/index.ts';

const cluster = await startCluster();
const SCRAM = { auth_type: 'scram-sha-256' };
const STARTUP = msg.startup({ user: 'postgres', database: 'postgres' });

async function lastWords(address: Address, ...bytes: (Buffer | string)[]) {
  const client = await dial(address);
  client.send(...bytes);
  return errorOf(await client.readToEnd());
}

test('login_notify_message comes before the first ReadyForQuery', async () => {
  const pgweir = await startPgweir({ cluster, settings: { login_notify_message: 'Mind the gap' } });
  const { greeting } = await pgweir.connect();
  expect(typesOf(greeting)).toMatch(/KNZ$/);
  expect(noticesOf(greeting)).toMatchObject([{ severity: 'NOTICE', message: 'Mind the gap' }]);
});

test('a parameter in ignore_startup_parameters applies if the server takes it, and is dropped if not', async () => {
  const pgweir = await startPgweir({ cluster, settings: { ignore_startup_parameters: 'extra_float_digits, Oddity' } });
  const parameters = { extra_float_digits: '2', oddity: 'x' };
  const first = await pgweir.connect({ parameters });
  const second = await pgweir.connect({ parameters });
  expect(await first.value('SHOW extra_float_digits')).toBe('2');
  expect(await second.value('SHOW extra_float_digits')).toBe('2');
  expect(pgweir.logsMatching('settings that the server refused')).toHaveLength(1);
  await expect(pgweir.connect({ parameters: { unlisted: 'x' } })).rejects.toMatchObject({ code: '42704' });
});

test('listing options covers all that is inside it', async () => {
  const pgweir = await startPgweir({ cluster, settings: { ignore_startup_parameters: 'options' } });
  const client = await pgweir.connect({ parameters: { options: '-c oddity=1 -e -c work_mem=9MB' } });
  expect(await client.value('SHOW work_mem')).toBe('9MB');
});

test('a database is not said to be missing or disabled before the password is proved', async () => {
  const pgweir = await startPgweir({ cluster, settings: SCRAM, databases: { postgres: {} } });
  await pgweir.console('DISABLE postgres');
  for (const database of ['postgres', 'absent']) {
    await expect(pgweir.connect({ database, password: 'wrong' })).rejects.toMatchObject({ code: '28P01' });
  }
  await expect(pgweir.connect({ database: 'absent' })).rejects.toMatchObject({ code: '3D000' });
});

test('a slow derivation of SCRAM keys for one login stalls no session', async () => {
  const pgweir = await startPgweir({ cluster, settings: SCRAM, userlist: { slow: 'secret' } });
  const session = await pgweir.connect();
  await (await pgweir.connect({ database: 'pgbouncer' })).rows('SET scram_iterations = 50000000');
  const login = await dial(pgweir);
  login.send(msg.startup({ user: 'slow', database: 'postgres' }));
  await login.readUntil('R');
  login.send(msg.saslInitialResponse('SCRAM-SHA-256', 'n,,n=,r=abcdefgh'));
  const [, nonce] = /r=([^,]+)/.exec(`${(await login.read())?.body}`) ?? [];
  login.send(msg.saslResponse(`c=biws,r=${nonce},p=${Buffer.alloc(32).toString('base64')}`));
  let answered = false;
  void login.read().then(() => {
    answered = true;
  });
  for (let round = 0; round < 20; round++) expect(await session.value('SELECT 1')).toBe('1');
  expect(answered).toBe(false);
});

test('malformed logins are each refused, and the process serves on', async () => {
  const pgweir = await startPgweir({ cluster, settings: SCRAM });
  const mechanism = 'SCRAM-SHA-256\0';
  for (const length of [0x7fff_ffff, 0xffff_fffe]) {
    expect(await lastWords(pgweir, STARTUP, frame('p', mechanism, int32(length), 'n,,'))).toMatchObject({
      code: '08P01',
    });
  }
  expect(await lastWords(pgweir, STARTUP, msg.query('SELECT 1'))).toMatchObject({ code: '08P01' });
  expect(await lastWords(pgweir, STARTUP, msg.password('p'.repeat(100_000)))).not.toMatchObject({ code: '00000' });
  expect(await lastWords(pgweir, msg.password('early'))).toBeUndefined();
  const longName = msg.startup({ user: 'postgres', database: 'd'.repeat(5000) });
  expect(await lastWords(pgweir, longName)).toMatchObject({ message: 'database name too long' });
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
});

test('a long password and a startup packet in pieces are both taken', async () => {
  const password = 'p'.repeat(5000);
  const pgweir = await startPgweir({ cluster, settings: { auth_type: 'plain' }, userlist: { postgres: password } });
  const client = await dial(pgweir);
  await client.sendSplit(msg.startup({ user: 'postgres', 'app.long': 'v'.repeat(8000) }), [3, 900]);
  await client.readUntil('R');
  await client.exchange(msg.password(password));
  expect(await client.value("SELECT length(current_setting('app.long'))")).toBe('8000');
});

test("a server's error with no SQLSTATE fails one login", async () => {
  const server = await startFakeServer((backend) => backend.send(frame('E', 'SFATAL\0Mno code\0\0')));
  const pgweir = await startPgweir({ server });
  await expect(pgweir.connect()).rejects.toThrow('no code');
  expect(await pgweir.console('SHOW VERSION')).toHaveLength(1);
});

test("a server's oversized SCRAM nonce fails one login", async () => {
  const server = await startFakeServer(async (backend) => {
    backend.send(frame('R', int32(10), 'SCRAM-SHA-256\0\0'));
    const [, nonce] = /r=(.*)$/.exec(`${(await backend.read())?.body}`) ?? [];
    backend.send(frame('R', int32(11), `r=${nonce}${'n'.repeat(200_000)},s=c2FsdA==,i=4096`));
  });
  const pgweir = await startPgweir({ server });
  await expect(pgweir.connect()).rejects.toThrow(/too long/);
  expect(await pgweir.console('SHOW VERSION')).toHaveLength(1);
});

test.each(['round-robin', 'disable'])('under %s, a host that is down makes way for the next', async (balance) => {
  const databases = { postgres: { host: '/absent,127.0.0.1', load_balance_hosts: balance } };
  const pgweir = await startPgweir({ cluster, databases });
  for (const client of await Promise.all([1, 2, 3].map(() => pgweir.connect()))) {
    expect(await client.value('SELECT 1')).toBe('1');
  }
  expect(pgweir.logsMatching('connect failed')).toHaveLength(balance === 'disable' ? 1 : 2);
});

test('a list of hosts is gone round for as long as backends are opened', async () => {
  const databases = { postgres: { host: '127.0.0.1,localhost' } };
  const pgweir = await startPgweir({ cluster, databases, settings: { server_lifetime: 0, pool_mode: 'transaction' } });
  const client = await pgweir.connect();
  for (let round = 0; round < 6; round++) expect(await client.value('SELECT inet_server_addr()')).toBe('127.0.0.1');
});
