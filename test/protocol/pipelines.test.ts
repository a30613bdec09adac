import { expect, test } from 'vitest';
import {
  closeGate,
  differential,
  errorOf,
  errorsOf,
  msg,
  parametersOf,
  rowsOf,
  startCluster,
  statusOf,
  typesOf,
} from '../harness/index.ts';
import { FRESH_TABLE, inEachMode } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const group = (sql: string) => Buffer.concat([msg.run(sql), msg.sync()]);
const freshTable = { before: FRESH_TABLE };

inEachMode(cluster, ({ pgweir, mode, expectRelease }) => {
  test('three groups in one write are answered in order, though the second waits', async () => {
    const replies = await differential(pgweir, async (client) => {
      const gate = await closeGate(primary);
      client.send(group("SELECT 'first'"), group(gate.sql), group("SELECT 'third'"));
      const first = await client.readUntil('Z');
      await gate.waiting();
      await gate.open();
      return [...first, ...(await client.readUntil('Z', 2))];
    });
    expect(typesOf(replies)).toBe('12DCZ'.repeat(3));
    expect(rowsOf(replies)).toEqual([['first'], [''], ['third']]);
  });

  test('a simple query may be followed at once by an extended group', async () => {
    const replies = await differential(pgweir, (client) => {
      client.send(msg.query('SELECT 1'), group('SELECT 2'), msg.query('SELECT 3'));
      return client.readUntil('Z', 3);
    });
    expect(typesOf(replies)).toBe('TDCZ12DCZTDCZ');
  });

  test('a failing group may be followed by Parse, Describe and Flush', async () => {
    const replies = await differential(pgweir, async (client) => {
      client.send(group('SELECT missing'), msg.parse('SELECT $1::int'), msg.describe('S'), msg.flush());
      const described = await client.readUntil('T');
      return [...described, ...(await client.exchange(msg.bind({ values: [5] }), msg.execute(), msg.sync()))];
    });
    expect(typesOf(replies)).toBe('EZ1tT2DCZ');
    expect(rowsOf(replies)).toEqual([['5']]);
  });

  test('after an error everything up to Sync is skipped, a simple query too', async () => {
    const replies = await differential(pgweir, async (client, another) => {
      client.send(msg.run('SELECT missing'), msg.run('SELECT 1'), msg.query('SELECT 2'), msg.sync(), group('SELECT 3'));
      const replies = await client.readUntil('Z', 2);
      await expectRelease(client, another);
      return replies;
    });
    expect(typesOf(replies)).toBe('EZ12DCZ');
  });

  test('the statements of one group are one transaction', async () => {
    const replies = await differential(
      pgweir,
      (client) =>
        client.exchange(msg.run("INSERT INTO t VALUES (4, 'new')"), group("INSERT INTO t VALUES (1, 'duplicate')")),
      freshTable,
    );
    expect(errorOf(replies)?.code).toBe('23505');
    expect(await primary.value('SELECT count(*) FROM t')).toBe('3');
  });

  test('each of a thousand groups in one write gets its own answer', async () => {
    const numbers = Array.from({ length: 1000 }, (_, n) => `${n}`);
    const replies = await differential(pgweir, (client) => {
      client.send(...numbers.flatMap((n) => [msg.run('SELECT $1::int', [n]), msg.sync()]));
      return client.readUntil('Z', numbers.length);
    });
    expect(rowsOf(replies).flat()).toEqual(numbers);
  });

  test('a lone Sync is answered, and a lone Flush is not', async () => {
    const replies = await differential(pgweir, async (client, another) => {
      client.send(msg.sync(), msg.flush(), msg.sync());
      const replies = await client.readUntil('Z', 2);
      client.send(msg.flush());
      await expectRelease(client, another);
      return replies;
    });
    expect(typesOf(replies)).toBe('ZZ');
  });

  test('Flush brings a description with no Sync', async () => {
    const replies = await differential(pgweir, (client) => {
      client.send(msg.parse('SELECT $1::int'), msg.describe('S'), msg.flush());
      return client.readUntil('T');
    });
    expect(typesOf(replies)).toBe('1tT');
  });

  test('a suspended portal is fetched in parts with Flush', async () => {
    const parts = await differential(pgweir, async (client) => {
      client.send(msg.parse('SELECT generate_series(1, 7)'), msg.bind());
      const parts = [];
      for (let i = 0; i < 3; i++) {
        client.send(msg.execute('', 3), msg.flush());
        parts.push(await client.readUntil('sC'));
      }
      return [...parts, await client.exchange(msg.sync())];
    });
    expect(parts.map(typesOf)).toEqual(['12DDDs', 'DDDs', 'DC', 'Z']);
    expect(rowsOf(parts.flat()).join()).toBe('1,2,3,4,5,6,7');
  });

  test('a named portal outlives Sync inside a transaction, and not the transaction', async () => {
    const [resumed, gone] = await differential(pgweir, async (client) => {
      await client.query('BEGIN');
      const fetch = [msg.execute('p', 2), msg.sync()];
      await client.exchange(msg.parse('SELECT generate_series(1, 9)'), msg.bind({ portal: 'p' }), ...fetch);
      const resumed = await client.exchange(msg.describe('P', 'p'), ...fetch);
      await client.query('COMMIT');
      return [resumed, await client.exchange(...fetch)] as const;
    });
    expect([typesOf(resumed), rowsOf(resumed), statusOf(resumed)]).toEqual(['TDDsZ', [['3'], ['4']], 'T']);
    expect(errorOf(gone)?.code).toBe('34000');
  });

  test('the error of a statement whose table has gone reaches only its own client', async () => {
    const replies = await differential(
      pgweir,
      async (client, another) => {
        await client.exchange(msg.parse('SELECT v FROM t', 's'), msg.sync());
        await primary.sql('DROP TABLE t');
        const replies = await client.exchange(msg.bind({ statement: 's' }), msg.execute(), msg.sync());
        await expectRelease(client, another);
        return replies;
      },
      freshTable,
    );
    expect(errorsOf(replies).map(({ code }) => code)).toEqual(['42P01']);
  });

  test('one statement may change two reported parameters in the middle of a group', async () => {
    const change = "SELECT set_config('application_name', 'changed', false), set_config('DateStyle', 'German', false)";
    const replies = await differential(pgweir, async (client, another) => {
      const replies = await client.exchange(msg.run(change), group("SELECT date '2020-12-31'"));
      await expectRelease(client, another);
      return replies;
    });
    expect(parametersOf(replies)).toEqual({ application_name: 'changed', DateStyle: 'German, DMY' });
    expect(rowsOf(replies).at(-1)).toEqual(['31.12.2020']);
  });

  test('Sync commits an extended update and frees its locks', async () => {
    await primary.sql(FRESH_TABLE);
    const client = await pgweir.connect();
    expect(statusOf(await client.exchange(group("UPDATE t SET v = 'changed' WHERE id = 1")))).toBe('I');
    expect(await primary.value('SELECT v FROM t WHERE id = 1 FOR UPDATE NOWAIT')).toBe('changed');
  });

  test('a write that is followed at once by Terminate is still made', async () => {
    await primary.sql(FRESH_TABLE);
    const client = await pgweir.connect();
    client.send(msg.query("INSERT INTO t VALUES (4, 'last words')"), msg.terminate());
    await client.readToEnd();
    await primary.until('SELECT count(*) = 4 FROM t');
  });

  if (mode === 'transaction') {
    test('a waiting client gets none of the replies to a pipeline', async () => {
      const [client, rival] = [await pgweir.connect(), await pgweir.connect()];
      const gate = await closeGate(primary);
      client.send(group("SELECT 'a'"), group(gate.sql), group("SELECT 'b'"));
      await gate.waiting();
      const rivalReplies = rival.query("SELECT 'rival'");
      await gate.open();
      expect(rowsOf(await client.readUntil('Z', 3))).toEqual([['a'], [''], ['b']]);
      expect(rowsOf(await rivalReplies)).toEqual([['rival']]);
    });

    test('a statement that cannot be prepared on its next backend fails alone', async () => {
      await primary.sql(FRESH_TABLE);
      const [client, rival] = [await pgweir.connect(), await pgweir.connect()];
      await client.exchange(msg.parse('SELECT id FROM t', 's'), msg.sync());
      await primary.sql('DROP TABLE t');
      await expect(rival.value('SELECT pg_terminate_backend(pg_backend_pid())')).rejects.toThrow();

      const replies = await client.exchange(msg.bind({ statement: 's' }), msg.execute(), msg.sync());
      expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['EZ', '42P01']);
      await expectRelease(client, pgweir.connect);
    });
  }
});
