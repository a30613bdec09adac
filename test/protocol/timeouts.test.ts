/** `statement_timeout` runs from a Parse to the next Execute or Sync. If it ends in a pause, the next message fails. */
import { expect, test } from 'vitest';
import { type Client, differential, errorOf, msg, startCluster, startPgweir, typesOf } from '../harness/index.ts';
import { FRESH_TABLE } from './modes.ts';

const TIMEOUT_MS = 600;
const INSERT = "INSERT INTO t VALUES (4, 'four')";
const NEXTVAL = "SELECT nextval('s')";
const before = `${FRESH_TABLE}; DROP SEQUENCE IF EXISTS s; CREATE SEQUENCE s`;

const cluster = await startCluster();
const pgweir = await startPgweir({ cluster, settings: { pool_mode: 'transaction', default_pool_size: 1 } });
const outlast = () => cluster.primary.sql(`SELECT pg_sleep(${TIMEOUT_MS / 1000} + 0.05)`);

/** Prepares `text` as `late`, lets the timeout pass, and gives the replies to `request`. */
async function afterPause(client: Client, text: string, ...request: Buffer[]) {
  await client.rows(`SET statement_timeout = ${TIMEOUT_MS}`);
  client.send(msg.parse(text, 'late'), msg.describe('S', 'late'), msg.flush());
  await client.readUntil('nT');
  await outlast();
  return client.exchange(...request);
}

const runLate = [msg.bind({ statement: 'late' }), msg.execute(), msg.sync()];

test.for([
  ['a Bind', runLate],
  ['a Query', [msg.query(INSERT)]],
] as const)('%s gets the error when an older copy of the statement is closed before it', async ([, request]) => {
  const script = async (client: Client) => {
    await client.exchange(msg.parse(INSERT, 'early'), msg.sync());
    return afterPause(client, INSERT, ...request);
  };
  const replies = await differential(pgweir, script, { before });
  expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['EZ', '57014']);
});

test("a Bind gets the error when another client's sequence values are discarded before it", async () => {
  const replies = await differential(
    pgweir,
    async (client, another) => {
      await (await another()).rows(NEXTVAL);
      return afterPause(client, NEXTVAL, ...runLate);
    },
    { before },
  );
  expect([typesOf(replies), errorOf(replies)?.code]).toEqual(['EZ', '57014']);
});

test('a Bind gets the error when the search path is asked for before it', async () => {
  const script = async (client: Client) => {
    await client.rows("BEGIN; SELECT set_config('search_' || 'path', 'public, pg_catalog', true)");
    await client.rows(`SET statement_timeout = ${TIMEOUT_MS}`);
    client.send(msg.parse('SELECT 1', 'first'), msg.flush());
    await client.readUntil('1');
    await outlast();
    return client.exchange(msg.run('SELECT v, id FROM t'), msg.sync());
  };
  expect(errorOf(await differential(pgweir, script, { before }))?.code).toBe('57014');
});

test('an error in answer to a Flush leaves the connection usable', async () => {
  const replies = await differential(pgweir, async (client) => {
    await client.rows(`SET statement_timeout = ${TIMEOUT_MS}`);
    await client.rows('SELECT 1');
    client.send(msg.parse('SELECT 1'));
    await outlast();
    client.send(msg.flush());
    return [
      ...(await client.readUntil('E')),
      ...(await client.exchange(msg.sync())),
      ...(await client.query('SELECT 1')),
    ];
  });
  expect(typesOf(replies)).toBe('1EZTDCZ');
});
