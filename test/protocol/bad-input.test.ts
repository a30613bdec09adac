import { describe, expect, test } from 'vitest';
import {
  dial,
  errorOf,
  type FakeBackend,
  frame,
  int16,
  int32,
  msg,
  type Pgweir,
  reply,
  rowsOf,
  startCluster,
  startFakeServer,
  startPgweir,
  startRelay,
  typesOf,
} from '../harness/index.ts';
import { MODES } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const QUIET = { log_connections: 0, log_disconnections: 0, log_stats: 0 };
const header = (type: string, length: number) => Buffer.concat([Buffer.from(type), int32(length)]);

/** The lines that `action` causes. The log is in order, so a marker logged afterwards shows that all have come. */
async function linesLoggedBy(pgweir: Pgweir, action: () => Promise<void>) {
  const mark = async () => {
    const seen = pgweir.logsMatching('an SSH client').length;
    (await dial(pgweir)).send('SSH-2.0-marker\r\n');
    await pgweir.waitForLog('an SSH client', seen + 1);
    return pgweir.logs.findLastIndex((line) => JSON.stringify(line).includes('an SSH client'));
  };
  const from = await mark();
  await action();
  const to = await mark();
  return pgweir.logs.slice(from + 1, to).map((line) => JSON.stringify(line));
}

describe('before login', async () => {
  const pgweir = await startPgweir({ cluster, settings: { ...QUIET, auth_type: 'scram-sha-256' } });
  const bystander = await pgweir.connect();

  test.for([
    ['an HTTP request', Buffer.from('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n'), 'HTTP request'],
    ['a length of 3', int32(3), 'invalid length'],
    ['a negative length', int32(-1), 'invalid length'],
    ['a length over the cap', int32(20_000, 3 << 16), 'invalid length'],
    ['a cancel request with no key', msg.cancelRequest(Buffer.alloc(0)), 'invalid length'],
    ['parameters with no end', frame('', int16(3, 0), 'user\0postgres'), 'invalid startup packet layout'],
  ] as const)('%s closes that connection, with one line in the log', async ([, bytes, reason]) => {
    const lines = await linesLoggedBy(pgweir, async () => {
      const client = await dial(pgweir);
      client.send(bytes);
      expect(typesOf(await client.readToEnd())).toMatch(/^E?$/);
    });
    expect(lines).toEqual([expect.stringContaining(reason)]);
    expect(await bystander.value('SELECT 1')).toBe('1');
  });

  test.for([
    ['a query', msg.query('SELECT 1')],
    ['the start of a huge message', header('p', 2 ** 24)],
  ] as const)('%s in place of a password closes the connection', async ([, bytes]) => {
    const client = await dial(pgweir);
    client.send(msg.startup({ user: 'postgres' }));
    await client.readUntil('R');
    client.send(bytes);
    expect(typesOf(await client.readToEnd())).toMatch(/^E?$/);
  });

  test('a client that never finishes its startup packet is closed at client_login_timeout', async () => {
    const impatient = await startPgweir({ cluster, settings: { client_login_timeout: 0.2 } });
    const client = await dial(impatient);
    client.send(msg.startup({ user: 'postgres' }).subarray(0, 10));
    await client.readToEnd();
    await impatient.waitForLog('client_login_timeout');
  });
});

describe.each(MODES)('in %s mode', async (mode) => {
  const settings = { ...QUIET, pool_mode: mode, default_pool_size: 2 };
  const pgweir = await startPgweir({ cluster, settings });

  test.for([
    ['an unknown type', frame('?', 'x')],
    ['a length of 3', header('Q', 3)],
    ['a negative length', header('Q', -5)],
    ['a password', msg.password('late')],
  ] as const)("a client's message with %s closes that connection, with one line in the log", async ([, bytes]) => {
    const [client, bystander] = [await pgweir.connect(), await pgweir.connect()];
    await bystander.query('BEGIN');
    await client.query('BEGIN');
    const lines = await linesLoggedBy(pgweir, async () => {
      client.send(bytes);
      expect(errorOf(await client.readToEnd())).toMatchObject({ severity: 'FATAL', code: '08P01' });
    });
    expect(lines).toHaveLength(1);
    expect(await bystander.value('SELECT 1')).toBe('1');
    expect(await (await pgweir.connect()).value('SELECT now() = statement_timestamp()')).toBe('t');
  });

  test.for([
    ['a Query with no terminator', frame('Q', 'SELECT 1')],
    ['a Parse that stops short', frame('P', 'name')],
    ['a Bind that stops short', Buffer.concat([msg.parse('SELECT $1'), frame('B', '\0\0', int16(0, 1), int32(99))])],
    ['a Describe of no known kind', frame('D', 'X\0')],
    ['an empty Execute', frame('E')],
    ['an empty Close', frame('C')],
    ['an empty FunctionCall', frame('F')],
  ] as const)('%s is a protocol violation that harms nobody else', async ([, bytes]) => {
    for (const address of [primary, pgweir]) {
      const client = await (await dial(address)).login();
      client.send(bytes, msg.sync());
      expect(errorOf(await client.readUntil('E'))?.code).toBe('08P01');
      await client.end();
    }
    expect(rowsOf(await (await pgweir.connect()).query('SELECT 42'))).toEqual([['42']]);
  });

  describe('a server', async () => {
    let misbehave: (backend: FakeBackend) => void;
    const server = await startFakeServer(async (backend) => {
      backend.greet();
      await backend.serveUntil('misbehave');
      misbehave(backend);
    });
    const databases = { postgres: {}, fake: { host: server.host, port: server.port } };
    const pgweir = await startPgweir({ cluster, settings, databases });

    test.for([
      ['sends a length of 2', (backend: FakeBackend) => backend.send(header('D', 2))],
      ['sends a negative length', (backend: FakeBackend) => backend.send(header('D', -2))],
      ['sends an empty ReadyForQuery', (backend: FakeBackend) => backend.send(frame('Z'))],
      ['sends an unknown transaction status', (backend: FakeBackend) => backend.send(reply.readyForQuery('?'))],
      ['sends half a ParameterStatus', (backend: FakeBackend) => backend.send(frame('S', 'TimeZone'))],
      ['closes without a word', (backend: FakeBackend) => backend.destroy()],
    ] as const)('that %s costs one client, with one line in the log', async ([, fault]) => {
      misbehave = fault;
      const [client, bystander] = [await pgweir.connect({ database: 'fake' }), await pgweir.connect()];
      await client.query('BEGIN');
      const lines = await linesLoggedBy(pgweir, async () => {
        client.send(msg.query("SELECT 'misbehave'"));
        expect(errorOf(await client.readToEnd())).toMatchObject({ severity: 'FATAL', code: '08006' });
      });
      expect(lines).toHaveLength(1);
      expect(await bystander.value('SELECT 1')).toBe('1');
    });

    test('that dies in the middle of a large row has nothing appended to that row', async () => {
      misbehave = (backend) => {
        backend.send(reply.rowDescription('a'));
        backend.socket.end(reply.dataRow('x'.repeat(500_000)).subarray(0, -5));
      };
      const client = await pgweir.connect({ database: 'fake' });
      await client.query('BEGIN');
      client.send(msg.query("SELECT 'misbehave'"));
      expect(typesOf(await client.readToEnd())).toMatch(/^TE?$/);
    });
  });

  test('a reset of the connection to the server ends the transaction with "server conn crashed?"', async () => {
    const relay = await startRelay(primary);
    const pgweir = await startPgweir({ server: relay, settings });
    const client = await pgweir.connect();
    await client.query('BEGIN; SELECT 1');
    relay.reset();
    expect(errorOf(await client.readToEnd())).toMatchObject({ code: '08006', message: 'server conn crashed?' });
    expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
  });
});

test('a server that does not speak PostgreSQL fails the login and not the process', async () => {
  const server = await startFakeServer((backend) => backend.send('HTTP/1.1 400 Bad Request\r\n\r\n'));
  const pgweir = await startPgweir({ cluster, databases: { postgres: {}, web: { port: server.port } } });
  await expect(pgweir.connect({ database: 'web' })).rejects.toMatchObject({ code: expect.stringMatching(/^08/) });
  expect(await (await pgweir.connect()).value('SELECT 1')).toBe('1');
});
