import { expect, test } from 'vitest';
import { errorOf, msg, startCluster, startPgweir } from '../harness/index.ts';

test('a query with dynamic SQL and no transaction is not taken for idle while its client reads slowly', async () => {
  const cluster = await startCluster();
  await cluster.primary.sql(`CREATE TABLE done (id int);
    CREATE FUNCTION run(sql text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE sql; RETURN 1; END $$`);
  const pgweir = await startPgweir({ cluster, settings: { pool_mode: 'transaction' } });
  const client = await pgweir.connect();
  await client.rows('SET idle_in_transaction_session_timeout = 100');
  const { socket } = client;
  socket.on('data', () => {
    socket.pause();
    setTimeout(() => socket.resume(), 8);
  });
  const write = "(SELECT run('INSERT INTO done VALUES (1)'))";
  client.send(msg.query(`SELECT ${write}, repeat('x', 20000) FROM generate_series(1, 600)`));
  expect(errorOf(await client.readUntil('ZE'))).toBeUndefined();
  expect(await cluster.primary.value('SELECT count(*)::int FROM done')).toBe(1);
});
