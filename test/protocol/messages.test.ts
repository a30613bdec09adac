import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import {
  type Address,
  cellsOf,
  closeGate,
  comparable,
  connect,
  differential,
  errorOf,
  int32,
  msg,
  noticesOf,
  parametersOf,
  rowsOf,
  startCluster,
  statusOf,
  tagsOf,
  typesOf,
} from '../harness/index.ts';
import { inEachMode } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const oidOf = async (name: string) => Number(await primary.value(`SELECT '${name}'::regproc::oid`));

inEachMode(cluster, ({ pgweir, expectRelease }) => {
  test('a query of several statements is answered up to its first error', async () => {
    const replies = await differential(pgweir, (client) => client.query("SELECT 1, NULL, 'é'; SELECT 1/0; SELECT 3"));
    expect([typesOf(replies), rowsOf(replies)]).toEqual(['TDCEZ', [['1', null, 'é']]]);
  });

  test('an empty query gets EmptyQueryResponse in both protocols', async () => {
    const replies = await differential(pgweir, (client) => {
      client.send(msg.query(''), msg.query('; -- nothing'), msg.run(''), msg.sync());
      return client.readUntil('Z', 3);
    });
    expect(typesOf(replies)).toBe('IZIZ12IZ');
  });

  test('an error keeps its position, detail and hint', async () => {
    const [syntax, raised] = await differential(pgweir, async (client) => [
      errorOf(await client.query('SELECT 1 FROM FROM')),
      errorOf(await client.query("DO $$BEGIN RAISE 'no' USING ERRCODE = 'P1234', DETAIL = 'why', HINT = 'how'; END$$")),
    ]);
    expect(syntax).toMatchObject({ code: '42601', position: '15' });
    expect(raised).toMatchObject({ code: 'P1234', message: 'no', detail: 'why', hint: 'how' });
  });

  test('ReadyForQuery follows a transaction through failure', async () => {
    const statuses = await differential(pgweir, async (client) => {
      const statuses = [];
      for (const sql of ['BEGIN', 'SELECT 1/0', 'SELECT 1', 'COMMIT']) statuses.push(statusOf(await client.query(sql)));
      return statuses;
    });
    expect(statuses).toEqual(['T', 'E', 'E', 'I']);
  });

  test('binary values of every byte pass both ways', async () => {
    const value = Buffer.concat([Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)), randomBytes(200_000)]);
    const bind = msg.bind({ values: [value], formats: [1], resultFormats: [1] });
    const replies = await differential(pgweir, (client) =>
      client.exchange(msg.parse('SELECT $1::bytea'), bind, msg.execute(), msg.sync()),
    );
    const row = replies.find(({ type }) => type === 'D') ?? expect.unreachable();
    expect(cellsOf(row.body)[0]?.equals(value)).toBe(true);
  });

  test('text in another client encoding is not recoded', async () => {
    const replies = await differential(
      pgweir,
      (client) => client.query(Buffer.from("SELECT ascii('é'), 'é'", 'latin1')),
      {
        login: { parameters: { client_encoding: 'LATIN1' } },
      },
    );
    const row = replies.find(({ type }) => type === 'D') ?? expect.unreachable();
    expect(cellsOf(row.body)).toEqual([Buffer.from('233'), Buffer.of(0xe9)]);
  });

  test('a megabyte of SQL passes in a Parse and in a Query', async () => {
    const sql = `SELECT length('${'x'.repeat(2 ** 20)}')`;
    const replies = await differential(pgweir, (client) => {
      client.send(msg.run(sql), msg.sync(), msg.query(sql));
      return client.readUntil('Z', 2);
    });
    expect(rowsOf(replies)).toEqual([['1048576'], ['1048576']]);
  });

  test('a row, a notice and an error of several megabytes each arrive whole', async () => {
    const replies = await differential(pgweir, (client) =>
      client.query(`
        SELECT repeat('r', 5000000);
        DO $$BEGIN RAISE NOTICE '%', repeat('n', 3000000); RAISE '%', repeat('e', 2000000); END$$`),
    );
    const texts = [rowsOf(replies)[0]?.[0], noticesOf(replies)[0]?.message, errorOf(replies)?.message];
    expect(texts.map((text) => text?.length)).toEqual([5_000_000, 3_000_000, 2_000_000]);
  });

  test('a notice arrives while its statement is still running', async () => {
    const replies = await differential(pgweir, async (client) => {
      const gate = await closeGate(primary);
      client.send(msg.query(`DO $$BEGIN RAISE NOTICE 'waiting'; PERFORM (${gate.sql}); END$$`));
      const early = await client.readUntil('N');
      await gate.open();
      return [...early, ...(await client.readUntil('Z'))];
    });
    expect([typesOf(replies), noticesOf(replies)[0]?.message]).toEqual(['NCZ', 'waiting']);
  });

  test('a changed parameter is reported, and again when it is rolled back', async () => {
    const reported = await differential(pgweir, async (client) => [
      parametersOf(await client.query("BEGIN; SET TimeZone = 'Asia/Tokyo'")),
      parametersOf(await client.query('ROLLBACK')),
    ]);
    expect(reported).toEqual([{ TimeZone: 'Asia/Tokyo' }, { TimeZone: 'UTC' }]);
  });

  test('a notification reaches an idle listener', async () => {
    const [notification] = await differential(pgweir, async (client) => {
      expect(tagsOf(await client.query('LISTEN news'))).toEqual(['LISTEN']);
      await primary.sql("NOTIFY news, 'hello'");
      return client.readUntil('A');
    });
    expect(notification?.body.subarray(4).toString()).toBe('news\0hello\0');
  });

  test('a FunctionCall is answered, whether it works or fails', async () => {
    const divide = await oidOf('int4div');
    const replies = await differential(pgweir, async (client, another) => {
      client.send(msg.functionCall(divide, [84, 2]), msg.functionCall(divide, [1, 0]));
      const replies = await client.readUntil('Z', 2);
      await expectRelease(client, another);
      return replies;
    });
    expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['VZEZ', '22012']);
    expect(replies[0]?.body).toEqual(Buffer.concat([int32(2), Buffer.from('42')]));
  });

  test('a large object is read by FunctionCall inside a transaction', async () => {
    const [open, read] = [await oidOf('lo_open'), await oidOf('loread')];
    const object = Number(await primary.value("SELECT lo_from_bytea(0, 'weir')"));
    const replies = await differential(pgweir, async (client) => {
      await client.query('BEGIN');
      await client.exchange(msg.functionCall(open, [object, 0x40000]));
      return client.exchange(msg.functionCall(read, [0, 100]));
    });
    expect([replies[0]?.body.subarray(4).toString(), statusOf(replies)]).toEqual(['\\x77656972', 'T']);
  });

  test('a server that ends an idle transaction gives the client its own reason', async () => {
    const replies = await differential(pgweir, async (client) => {
      await client.query('BEGIN; SET LOCAL idle_in_transaction_session_timeout = 100');
      return client.readToEnd();
    });
    expect([typesOf(replies), errorOf(replies)]).toMatchObject(['E', { severity: 'FATAL', code: '25P03' }]);
  });

  test('a backend terminated in a transaction gives the client its own reason', async () => {
    const ending = async (address: Address) => {
      const client = await connect(address);
      await primary.sql(`SELECT pg_terminate_backend(${await client.value('BEGIN; SELECT pg_backend_pid()')})`);
      return client.readToEnd();
    };
    const replies = await ending(pgweir);
    expect(comparable(replies)).toEqual(comparable(await ending(primary)));
    expect(errorOf(replies)?.code).toBe('57P01');
  });
});
