import { describe, expect, test } from 'vitest';
import {
  type Client,
  differential,
  errorOf,
  errorsOf,
  type Message,
  msg,
  startCluster,
  statusOf,
  tagsOf,
  typesOf,
} from '../harness/index.ts';
import { FRESH_TABLE, inEachMode } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const COPY_IN = 'COPY t FROM STDIN';
const freshTable = { before: FRESH_TABLE };
const batch = (from: number, count: number) =>
  msg.copyData(Array.from({ length: count }, (_, i) => `${from + i}\trow\n`).join(''));

inEachMode(cluster, ({ pgweir, expectRelease }) => {
  /** Runs `script` on both sides, and then expects the backend to be free. */
  const copy = (script: (client: Client) => Promise<Message[]>) =>
    differential(
      pgweir,
      async (client, another) => {
        const replies = await script(client);
        await expectRelease(client, another);
        return replies;
      },
      freshTable,
    );

  test('COPY OUT gives every row, as text and as binary', async () => {
    const replies = await copy((client) => client.query('COPY t TO STDOUT; COPY t TO STDOUT (FORMAT binary)'));
    expect(typesOf(replies)).toBe('HdddcCHddddcCZ');
    expect(replies[1]?.body.toString()).toBe('1\tone\n');
  });

  test('COPY OUT may fail half way', async () => {
    const replies = await copy((client) => client.query('COPY (SELECT 6 / (3 - id) FROM t) TO STDOUT'));
    expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['HddEZ', '22012']);
  });

  test('COPY IN takes rows that are cut anywhere', async () => {
    const replies = await copy(async (client) => {
      client.send(msg.query(COPY_IN));
      await client.readUntil('G');
      return client.exchange(...['4\tfo', '', 'ur\n5', '\tfive\n'].map(msg.copyData), msg.copyDone());
    });
    expect(tagsOf(replies)).toEqual(['COPY 2']);
    expect(await primary.value('SELECT v FROM t WHERE id = 4')).toBe('four');
  });

  test('CopyFail undoes the rows sent', async () => {
    const replies = await copy((client) => client.exchange(msg.query(COPY_IN), batch(4, 5), msg.copyFail('enough')));
    expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['GEZ', '57014']);
    expect(await primary.value('SELECT count(*) FROM t')).toBe('3');
  });

  test('one query may hold two COPY INs', async () => {
    const replies = await copy((client) =>
      client.exchange(msg.query(`${COPY_IN}; ${COPY_IN}`), batch(4, 1), msg.copyDone(), batch(5, 2), msg.copyDone()),
    );
    expect(tagsOf(replies)).toEqual(['COPY 1', 'COPY 2']);
  });

  describe('an extended COPY IN', () => {
    test('gets one ReadyForQuery for its two Syncs', async () => {
      const replies = await copy(async (client) => {
        client.send(msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        return client.exchange(batch(4, 2), msg.copyDone(), msg.sync());
      });
      expect([typesOf(replies), tagsOf(replies)]).toEqual(['CZ', ['COPY 2']]);
    });

    test('ignores Sync and Flush among its data, even when all is sent in one write', async () => {
      const data = [batch(4, 1), msg.flush(), msg.sync(), batch(5, 1), msg.copyDone(), msg.sync()];
      const replies = await copy((client) => {
        client.send(msg.run(COPY_IN), msg.sync(), ...data, msg.query('SELECT count(*) FROM t'));
        return client.readUntil('Z', 2);
      });
      expect(typesOf(replies)).toBe('12GCZTDCZ');
    });

    test('may be followed by another before any Sync', async () => {
      const replies = await copy(async (client) => {
        client.send(msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        client.send(batch(4, 1), msg.copyDone(), msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        return client.exchange(batch(5, 2), msg.copyDone(), msg.sync());
      });
      expect(tagsOf(replies)).toEqual(['COPY 2']);
    });

    test('that a Query ends does not disturb the next', async () => {
      const replies = await copy(async (client) => {
        client.send(msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        await client.exchange(batch(4, 1), msg.copyDone(), msg.query('SELECT 1'));
        client.send(msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        return client.exchange(batch(5, 2), msg.copyDone(), msg.sync());
      });
      expect(tagsOf(replies)).toEqual(['COPY 2']);
    });

    test.for([
      ['succeeds', '4\tfour\n'],
      ['fails', 'no number\tx\n'],
    ] as const)("that %s leaves the server's idle timeout running", async ([, row]) => {
      await primary.sql(FRESH_TABLE);
      const client = await pgweir.connect();
      await client.rows('SET idle_in_transaction_session_timeout = 500');
      client.send(msg.query('BEGIN'), msg.run(COPY_IN), msg.sync());
      await client.readUntil('G');
      await client.exchange(msg.copyData(row), msg.copyDone(), msg.sync());
      expect(errorOf(await client.readToEnd())?.code).toBe('25P03');
    });

    test('that fails before it starts gets a ReadyForQuery for each Sync', async () => {
      const replies = await copy((client) => {
        client.send(msg.run('COPY missing FROM STDIN'), msg.sync(), batch(4, 1), msg.copyDone(), msg.sync());
        return client.readUntil('Z', 2);
      });
      expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['12EZZ', '42P01']);
    });

    test('that fails on its data gets one ReadyForQuery', async () => {
      const replies = await copy(async (client) => {
        client.send(msg.run(COPY_IN), msg.sync());
        await client.readUntil('G');
        return client.exchange(msg.copyData('no number\tx\n'), batch(4, 1), msg.copyDone(), msg.sync());
      });
      expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['EZ', '22P02']);
    });
  });

  test.for([
    ['outside a transaction', 'SELECT 1', 'I'],
    ['inside a transaction', 'BEGIN', 'E'],
  ] as const)('data that arrives after COPY IN has failed is dropped, %s', async ([, opening, status]) => {
    const replies = await copy(async (client) => {
      await client.query(opening);
      client.send(msg.query(COPY_IN));
      await client.readUntil('G');
      const failure = await client.exchange(batch(3, 5000));
      client.send(batch(6000, 5000), batch(12_000, 5000), msg.copyDone(), msg.copyFail('late'));
      expect(tagsOf(await client.query('ROLLBACK'))).toEqual(['ROLLBACK']);
      return failure;
    });
    expect([errorsOf(replies).map(({ code }) => code), statusOf(replies)]).toEqual([['23505'], status]);
  });

  test('a deferred constraint that fails an extended COPY with unknown effects is reported at its Sync', async () => {
    const before = `DROP TABLE IF EXISTS deferred; CREATE TABLE deferred (id int UNIQUE DEFERRABLE INITIALLY DEFERRED);
      CREATE OR REPLACE FUNCTION dynamic() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN EXECUTE 'SELECT 1'; RETURN NEW; END $$;
      CREATE TRIGGER dynamic BEFORE INSERT ON deferred FOR EACH ROW EXECUTE FUNCTION dynamic()`;
    const load = async (client: Client) => {
      client.send(msg.run('COPY deferred FROM STDIN'), msg.sync());
      await client.readUntil('G');
      return client.exchange(msg.copyData('1\n1\n'), msg.copyDone(), msg.sync());
    };
    expect(errorOf(await differential(pgweir, load, { before }))?.code).toBe('23505');
  });

  test('late data that nothing follows does not keep the backend', async () => {
    const replies = await copy(async (client) => {
      const failure = await client.exchange(msg.query(COPY_IN), batch(3, 5000));
      client.send(batch(6000, 5000), msg.copyDone());
      return failure;
    });
    expect(typesOf(replies)).toBe('GEZ');
  });

  test('a client that vanishes in the middle of a CopyData leaves no rows and costs no pool slot', async () => {
    await primary.sql(FRESH_TABLE);
    const client = await pgweir.connect();
    client.send(msg.query(COPY_IN));
    await client.readUntil('G');
    await client.sendSplit(Buffer.concat([batch(4, 10), batch(20, 50_000).subarray(0, 200_000)]), []);
    client.destroy();
    expect(await (await pgweir.connect()).value('SELECT count(*) FROM t')).toBe('3');
  });
});
