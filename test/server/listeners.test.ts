import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, inject, test } from 'vitest';
import { descriptorOf } from '../../src/protocol/raw-socket.ts';
import { nativeCallsAvailable } from '../../src/protocol/socket-options.ts';
import { scratchFile } from '../auth/certificates.ts';
import { closeGate } from '../harness/gate.ts';
import {
  cleanUpLater,
  connect,
  dial,
  errorOf,
  freePort,
  msg,
  skipForLackOf,
  startCluster,
  startPgweir,
} from '../harness/index.ts';

const cluster = await startCluster();

test('with so_reuseport a second process takes over the port of one that drains', async (context) => {
  if (!nativeCallsAvailable()) skipForLackOf(context, 'koffi');
  const old = await startPgweir({ cluster, settings: { so_reuseport: 1, login_notify_message: 'old' } });
  const client = await old.connect();
  const next = await startPgweir({ cluster, settings: { so_reuseport: 1, listen_port: old.port } });
  await next.waitForLog('listening');
  await (await connect({ host: old.directory, port: old.port }, { database: 'pgbouncer' })).rows(
    'SHUTDOWN WAIT_FOR_CLIENTS',
  );
  for (let round = 0; round < 5; round++) expect(await (await old.connect()).value('SELECT 1')).toBe('1');
  expect(next.logsMatching('login attempt')).toHaveLength(5);
  expect(await client.value('SELECT 2')).toBe('2');
});

test.each(['::1%lo', '::1%br-1a2b'])('so_reuseport refuses %s for its zone', async (address) => {
  const started = startPgweir({ settings: { so_reuseport: 1, listen_addr: address } });
  await expect(started).rejects.toThrow(`so_reuseport cannot be used with an address that has a zone: ${address}`);
});

test('the Unix socket gets unix_socket_mode and unix_socket_group', async () => {
  const group = process.getuid?.() === 0 ? 'daemon' : execFileSync('id', ['-gn'], { encoding: 'utf8' }).trim();
  const pgweir = await startPgweir({ settings: { unix_socket_mode: '0770', unix_socket_group: group } });
  await pgweir.waitForLog('listening');
  const path = `${pgweir.directory}/.s.PGSQL.${pgweir.port}`;
  expect(statSync(path).mode & 0o777).toBe(0o770);
  expect(execFileSync('ls', ['-l', path], { encoding: 'utf8' }).split(/\s+/)[3]).toBe(group);
});

test('a socket that systemd passes is served in place of the configured ones', async () => {
  const address = { host: '127.0.0.1', port: await freePort() };
  const opener = createServer().listen(address);
  await once(opener, 'listening');
  const users = scratchFile('"postgres" ""\n');
  const file = scratchFile('');
  writeFileSync(file, `[pgweir]\nunix_socket_dir =\nauth_type = trust\nauth_file = ${users}\nstats_users = postgres\n`);
  const child = spawn(
    'sh',
    ['-c', 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@"', 'sh', process.execPath, inject('cli'), file],
    {
      stdio: ['ignore', 'ignore', 'ignore', descriptorOf(opener as never)],
    },
  );
  cleanUpLater(() => child.kill('SIGKILL'));
  opener.close();
  expect(await (await connect(address, { database: 'pgbouncer' })).value('SHOW VERSION')).toContain('pgweir');
});

test.for([1, 2])('a TCP client that has reset is not taken for a Unix one (workers = %i)', async (workers, context) => {
  if (workers > 1 && !nativeCallsAvailable()) skipForLackOf(context, 'koffi');
  const hba = scratchFile('local all all trust\nhost all all all reject\n');
  const pgweir = await startPgweir({ cluster, settings: { workers, auth_type: 'hba', auth_hba_file: hba } });
  pgweir.signal('SIGSTOP');
  for (let turn = 0; turn < 2 * workers; turn++) {
    const { socket } = await dial(pgweir);
    await new Promise((sent) => socket.write(msg.startup({ user: 'postgres', database: 'template1' }), sent));
    await once(socket.resetAndDestroy(), 'close');
  }
  pgweir.signal('SIGCONT');
  for (let turn = 0; turn < workers; turn++) await expect(pgweir.connect()).rejects.toThrow('login rejected');
  for (let turn = 0; turn < workers; turn++) await connect({ host: pgweir.directory, port: pgweir.port });
  await pgweir.waitForLog(/^C-.* postgres\/postgres@unix/, workers);
  expect(pgweir.logsMatching('template1/postgres@unix')).toEqual([]);
});

const HEADER = 'PROXY TCP4 192.0.2.7 127.0.0.1 4711 6432\r\n';

test('a PROXY header from a listed network names the client, for HBA rules and the console', async () => {
  const hba = scratchFile('host all all 192.0.2.0/24 trust\nhost all all all reject\n');
  const settings = { proxy_protocol_networks: '127.0.0.0/8', auth_type: 'hba', auth_hba_file: hba };
  const pgweir = await startPgweir({ settings });
  const admin = await dial(pgweir);
  await admin.sendSplit(Buffer.from(HEADER), [4]);
  await admin.login({ database: 'pgbouncer' });
  expect(await admin.rows('SHOW CLIENTS')).toMatchObject([{ addr: '192.0.2.7', port: '4711' }]);

  const outsider = await dial(pgweir);
  outsider.send(HEADER.replace('192.0.2.7', '198.51.100.7'));
  await expect(outsider.login()).rejects.toThrow('login rejected for host "198.51.100.7"');
});

test('a listed address must send the header to log in, but not to cancel', async () => {
  const pgweir = await startPgweir({ cluster, settings: { proxy_protocol_networks: '127.0.0.1' } });
  await expect(pgweir.connect()).rejects.toThrow('expected a PROXY protocol header');
  const client = await dial(pgweir);
  client.send(HEADER);
  await client.login();
  const gate = await closeGate(cluster.primary);
  const replies = client.query(gate.sql);
  await gate.waiting();
  await client.cancel();
  expect(errorOf(await replies)?.code).toBe('57014');
});

test('a PROXY header from any other address closes the connection', async () => {
  const pgweir = await startPgweir({ cluster, settings: { proxy_protocol_networks: '192.0.2.0/24' } });
  const client = await dial(pgweir);
  client.send(HEADER);
  expect(await client.readToEnd()).toEqual([]);
  await pgweir.waitForLog('a PROXY header from an address that is not listed');
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
});
