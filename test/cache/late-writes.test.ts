import { describe, expect, test } from 'vitest';
import { connect, errorOf, msg, startCluster, typesOf } from '../harness/index.ts';
import { startCaching } from './caching.ts';

const cluster = await startCluster();
const direct = await connect(cluster.primary);
await direct.rows(`CREATE TABLE counter AS SELECT 0 AS n;
  CREATE FUNCTION run(sql text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN EXECUTE sql; RETURN 1; END $$;
  CREATE TABLE jobs (id int PRIMARY KEY, sql text);
  INSERT INTO jobs VALUES (1, 'SELECT'), (2, 'UPDATE counter SET n = n + 1');
  CREATE FUNCTION bump() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN UPDATE counter SET n = n + 1; RETURN NULL; END $$;
  CREATE TABLE events (id int) PARTITION BY LIST (id); CREATE TABLE events_1 PARTITION OF events DEFAULT;
  CREATE CONSTRAINT TRIGGER bump AFTER INSERT ON events INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION bump()`);
const READ = 'SELECT n FROM counter';

describe.each(['transaction', 'session'])('in %s mode', async (mode) => {
  const pgweir = await startCaching({ cluster, settings: { pool_mode: mode } });

  test.each(['BEGIN', 'BEGIN ISOLATION LEVEL REPEATABLE READ'])(
    'what a portal writes after the Sync of its %s outdates entries',
    async (begin) => {
      const client = await pgweir.connect();
      await pgweir.cached(client, READ);
      const first = await client.exchange(
        msg.run(begin),
        msg.parse('SELECT run(sql) FROM jobs'),
        msg.bind({ portal: 'C_1' }),
        msg.execute('C_1', 1),
        msg.sync(),
      );
      expect(typesOf(first)).toBe('12C12DsZ');
      expect(errorOf(await client.exchange(msg.execute('C_1', 5), msg.sync()))).toBeUndefined();
      await client.exchange(msg.run('COMMIT'), msg.sync());
      const other = await pgweir.connect();
      expect(await other.value(READ)).toBe(await direct.value(READ));
    },
  );

  test("a partition's deferred trigger after dynamic SQL outdates entries", async () => {
    const client = await pgweir.connect();
    await client.rows('UPDATE counter SET n = n + 1');
    await pgweir.cached(client, READ);
    await client.rows("SELECT run('INSERT INTO events_1 VALUES (1)')");
    const other = await pgweir.connect();
    expect(await other.value(READ)).toBe(await direct.value(READ));
  });
});
