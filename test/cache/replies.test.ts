import { beforeEach, describe, expect, test } from 'vitest';
import { connect, differential, errorOf, int32, msg, rowsOf, startCluster, typesOf } from '../harness/index.ts';
import { extended, READ, RESET, startCaching, WRITE } from './caching.ts';

const cluster = await startCluster();
const { primary } = cluster;
await primary.sql(RESET);

const BY_ID = "SELECT id, v, '\\x00ff'::bytea FROM t WHERE id <= $1 ORDER BY id";
const named = (id: number) => [msg.bind({ statement: 's', values: [id] }), msg.execute(), msg.sync()];

const FORMS: Record<string, Buffer[]> = {
  'a simple query': [msg.query('SELECT * FROM t ORDER BY id')],
  'an empty result': [msg.query('SELECT * FROM t WHERE false')],
  'an unnamed statement': extended(BY_ID, { values: [2] }),
  'one that is not described': [msg.run(BY_ID, [2]), msg.sync()],
  'binary results': extended(BY_ID, { values: [2], resultFormats: [1] }),
  'mixed results': extended(BY_ID, { values: [2], resultFormats: [1, 0, 1] }),
  'a binary parameter': extended(BY_ID, { values: [int32(2)], formats: [1] }),
  'a null parameter': extended(BY_ID, { values: [null] }),
  'a named statement': named(2),
};

describe.each(['session', 'transaction', 'statement'])('in %s mode', async (mode) => {
  const pgweir = await startCaching({ cluster, settings: { pool_mode: mode } });

  test.each(Object.entries(FORMS))('a hit for %s has the server’s bytes', async (_, messages) => {
    const { hit } = await differential(pgweir, async (client) => {
      await client.exchange(msg.parse(BY_ID, 's'), msg.sync());
      for (let i = 0; i < 3; i++) await client.exchange(...messages);
      return pgweir.observe(() => client.exchange(...messages));
    });
    expect(hit).toBe(true);
  });

  test('a write outdates the entry', async () => {
    const [a, b] = [await pgweir.connect(), await pgweir.connect()];
    await pgweir.cached(a, 'SELECT v FROM t WHERE id = 5');
    await b.rows(`UPDATE t SET v = '${mode}' WHERE id = 5`);
    expect(await a.value('SELECT v FROM t WHERE id = 5')).toBe(mode);
  });
});

describe('with the answer cached', async () => {
  const pgweir = await startCaching({ cluster });
  beforeEach(async () => {
    const client = await pgweir.connect();
    await client.rows("UPDATE t SET v = 'old'");
    await pgweir.cached(client, READ);
    for (const messages of [extended(BY_ID, { values: [5] }), [msg.run(BY_ID, [5]), msg.sync()], extended(READ)]) {
      await pgweir.untilHit(() => client.exchange(...messages));
    }
  });

  test('Close, Flush and a described statement get the server’s replies', () =>
    differential(pgweir, async (client) => {
      for (let i = 0; i < 3; i++) {
        const bound = [msg.parse(BY_ID, 's'), msg.bind({ statement: 's', portal: 'p', values: [5] })];
        const closes = [msg.close('P', 'p'), msg.close('S', 's')];
        await client.exchange(...bound, msg.describe('P', 'p'), msg.execute('p'), ...closes, msg.sync());
        await client.exchange(
          msg.parse(BY_ID),
          msg.describe('S'),
          msg.bind({ values: [5] }),
          msg.execute(),
          msg.sync(),
        );
        client.send(msg.run(BY_ID, [5]), msg.flush());
        await client.readUntil('C');
        await client.exchange(msg.sync());
      }
    }));

  test('a partly fetched portal neither uses the entry nor replaces it', async () => {
    const counts = await differential(pgweir, async (client) => {
      const bound = [msg.parse(BY_ID), msg.bind({ values: [5] })];
      const scripts = [[msg.execute('', 2)], [msg.execute('', 2), msg.execute(), msg.execute()], [msg.execute()]];
      const replies = [];
      for (const script of [...scripts, ...scripts])
        replies.push(await client.exchange(...bound, ...script, msg.sync()));
      return replies.map(typesOf).slice(3);
    });
    expect(counts).toEqual(['12DDsZ', '12DDsDDDCCZ', '12DDDDDCZ']);
  });

  test('statements are made and ended by a hit as they are by the server', () =>
    differential(pgweir, async (client) => {
      await client.exchange(...extended(BY_ID, { values: [5] }));
      await client.exchange(msg.bind({ values: [1] }), msg.execute(), msg.sync());
      await client.query(READ);
      expect(errorOf(await client.exchange(msg.bind({ values: [5] }), msg.execute(), msg.sync()))?.code).toBe('26000');
      await client.exchange(msg.parse(BY_ID, 's'), ...named(5));
      await client.exchange(...named(1));
      expect(errorOf(await client.exchange(msg.parse(BY_ID, 's'), ...named(5)))?.code).toBe('42P05');
      await client.query('DEALLOCATE s');
      expect(errorOf(await client.exchange(...named(5)))?.code).toBe('26000');
    }));

  test('parameter types and formats are part of the key', () =>
    differential(pgweir, async (client) => {
      for (let i = 0; i < 3; i++) {
        for (const [type, format] of [25, 23, 701].flatMap((oid) => [[oid, 0] as const, [oid, 1] as const])) {
          const bind = msg.bind({ values: ['0012'], formats: [format] });
          await client.exchange(
            msg.parse('SELECT $1 FROM t WHERE id = 1', '', [type]),
            bind,
            msg.execute(),
            msg.sync(),
          );
        }
      }
    }));

  test('in a pipeline replies keep their order, and a read sees the write before it', async () => {
    const replies = await differential(
      pgweir,
      (client) => {
        const slow = msg.query('SELECT 1 FROM pg_sleep(0.05)');
        client.send(msg.query(READ), slow, msg.query(READ), msg.run(WRITE), ...extended(READ), msg.query(READ));
        return client.readUntil('Z', 5);
      },
      { before: "UPDATE t SET v = 'old'" },
    );
    expect(rowsOf(replies).flat()).toEqual(['old', '1', 'old', 'new', 'new']);
  });

  test('a read after an error in its group is skipped', () =>
    differential(pgweir, (client) => client.exchange(msg.run('SELECT 1 / 0'), ...extended(READ))));

  test('a statement prepared before its table changed shape fails as on the server', async () => {
    const sql = 'SELECT * FROM shaped';
    const run = [msg.bind({ statement: 's' }), msg.execute(), msg.sync()];
    const script: Parameters<typeof differential>[1] = async (old, another) => {
      const fresh = await another();
      await old.exchange(msg.parse(sql, 's'), ...run);
      await fresh.rows('ALTER TABLE shaped ADD b int');
      await fresh.exchange(msg.parse(sql, 's'), ...run);
      for (let i = 0; i < 3; i++) await fresh.exchange(...run);
      expect(errorOf(await old.exchange(...run))?.code).toBe('0A000');
    };
    await differential(pgweir, script, { before: 'DROP TABLE IF EXISTS shaped; CREATE TABLE shaped AS SELECT 1 AS a' });
  });
});

test('a hit needs neither a backend nor the table', async () => {
  const pgweir = await startCaching({ cluster, settings: { default_pool_size: 1 } });
  const [client, hog] = [await pgweir.connect(), await pgweir.connect()];
  const value = await pgweir.cached(client, READ);
  await hog.rows('BEGIN; SELECT pg_backend_pid()');
  await (await connect(primary)).rows('BEGIN; LOCK t');
  expect(await client.value(READ)).toBe(value);
});
