import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  type Client,
  dial,
  errorsOf,
  msg,
  startCluster,
  startFakeServer,
  startPgweir,
  waitFor,
} from '../harness/index.ts';
import { damaged, fuzz } from './fuzzing.ts';
import { anyExchange, clientMessage } from './messages.ts';

const cluster = await startCluster();
await cluster.primary.sql("CREATE TABLE t (id int, v text); INSERT INTO t VALUES (1, 'one')");

let answer: Buffer = Buffer.alloc(0);
const fake = await startFakeServer(async (backend) => {
  backend.greet();
  await backend.serveUntil('misbehave');
  backend.socket.end(answer);
});

const pgweir = await startPgweir({
  cluster,
  databases: {
    postgres: { pool_size: 1, result_cache: 1, statement_cost_limit: 1e9 },
    fake: { host: fake.host, port: fake.port, pool_mode: 'session' },
  },
  settings: { pool_mode: 'transaction', result_cache_follow: 'off', log_connections: 0 },
});

// It shares the one backend, so whatever a fuzzed client leaves there, it meets.
const bystander = await pgweir.connect({ parameters: { application_name: 'bystander' } });
await bystander.rows('PREPARE a AS SELECT 42');
let round = 0;

/** Sends `bytes` and an end of file, after which pgweir has nothing to wait for. */
async function expectNoHarm(client: Client, bytes: Buffer) {
  client.socket.end(bytes);
  await expectClosedAndOthersServed(client);
}

async function expectClosedAndOthersServed(client: Client) {
  const errors = errorsOf(await client.readToEnd());
  expect(errors.filter(({ message }) => message?.includes('internal error in pgweir'))).toEqual([]);
  const state = "current_setting('application_name'), now() = statement_timestamp()";
  expect(await bystander.value(`SELECT concat(${++round}, ${state})`)).toBe(`${round}bystandert`);
  expect(await bystander.value('EXECUTE a')).toBe('42');
}

test('a damaged startup packet harms no other client', async () => {
  const packets = [msg.startup({ user: 'postgres', options: '-c work_mem=1MB' }), msg.cancelRequest(Buffer.alloc(8))];
  const valid = fc.constantFrom(...packets, Buffer.concat([msg.sslRequest(), msg.gssEncRequest()]));
  return fuzz(
    fc.asyncProperty(damaged(valid), async (bytes) => expectNoHarm(await dial(pgweir), bytes)),
    40,
  );
});

test("a client's damaged messages harm no other client", async () => {
  const stream = fc.array(clientMessage, { minLength: 1, maxLength: 6 }).map((messages) => Buffer.concat(messages));
  return fuzz(
    fc.asyncProperty(damaged(stream), async (bytes) => expectNoHarm(await pgweir.connect(), bytes)),
    60,
  );
});

test("a server's damaged replies harm no client of another", async () => {
  const property = fc.asyncProperty(damaged(anyExchange.map(({ replies }) => replies)), async (bytes) => {
    answer = bytes;
    const client = await pgweir.connect({ database: 'fake' });
    client.send(msg.query("SELECT 'misbehave'"));
    await expectClosedAndOthersServed(client);
  });
  return fuzz(property, 40);
});

test('afterwards no client is left but the bystander, and no fault was internal', async () => {
  await waitFor(
    async () => (await pgweir.console('SHOW CLIENTS')).filter((row) => row.database !== 'pgbouncer').length === 1,
  );
  expect(pgweir.logsMatching(/internal error|TypeError|RangeError|out of range|Cannot read/)).toEqual([]);
});
