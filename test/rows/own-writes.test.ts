import { describe, expect, test } from 'vitest';
import { startCaching } from '../cache/caching.ts';
import { connect, startCluster, tagsOf } from '../harness/index.ts';

const cluster = await startCluster({ settings: { wal_level: 'logical' } });
const direct = await connect(cluster.primary);
await direct.rows(`CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE, team int, name text, version int);
  CREATE INDEX ON users (team)`);

/** The read, a commit that pgweir has not heard of yet, and the client's own write, which counts one row. */
const CASES: Record<string, (n: number) => [read: string, unheard: string, own: string]> = {
  'an insert of a unique key that another has freed': (n) => [
    `SELECT id, name FROM users WHERE email = 'e${n}'`,
    `DELETE FROM users WHERE id = ${n}`,
    `INSERT INTO users VALUES (${-n}, 'e${n}', ${n}, 'mine', 1)`,
  ],
  'the same with DO NOTHING': (n) => [
    `SELECT id, name FROM users WHERE email = 'e${n}'`,
    `DELETE FROM users WHERE id = ${n}`,
    `INSERT INTO users VALUES (${-n}, 'e${n}', ${n}, 'mine', 1) ON CONFLICT DO NOTHING`,
  ],
  'an update of a row that was cached as missing': (n) => [
    `SELECT id, name FROM users WHERE id = ${-n}`,
    `INSERT INTO users VALUES (${-n}, 'f${n}', ${n}, 'theirs', 1)`,
    `UPDATE users SET name = 'mine' WHERE id = ${-n}`,
  ],
  'an update of a row that a cached list lacks': (n) => [
    `SELECT id, name FROM users WHERE team = ${n} ORDER BY id`,
    `INSERT INTO users VALUES (${-n}, 'f${n}', ${n}, 'theirs', 1)`,
    `UPDATE users SET name = 'mine' WHERE id = ${-n}`,
  ],
  'a delete of a row that has moved out of a cached list': (n) => [
    `SELECT id, name FROM users WHERE team = ${n}`,
    `UPDATE users SET team = ${-n} WHERE id = ${n}`,
    `DELETE FROM users WHERE id = ${n} AND team = ${-n}`,
  ],
  'an update that matched the newer version': (n) => [
    `SELECT version FROM users WHERE id = ${n}`,
    `UPDATE users SET version = 2 WHERE id = ${n}`,
    `UPDATE users SET name = 'mine' WHERE id = ${n} AND version = 2`,
  ],
};

let last = 0;
describe.each(['notify', 'wal'])('under %s, a client reads its own write after', async (follow) => {
  const pgweir = await startCaching({ cluster, settings: { result_cache_follow: follow } });
  test.each(Object.keys(CASES))('%s', async (name) => {
    const client = await pgweir.connect();
    const answers = { cached: [] as unknown[], direct: [] as unknown[] };
    for (let round = 0; round < 4; round++) {
      const n = ++last;
      const [read, unheard, own] = CASES[name]?.(n) ?? ['', '', ''];
      await client.rows(`INSERT INTO users VALUES (${n}, 'e${n}', ${n}, 'old', 1)`);
      await pgweir.untilHit(() => client.rows(read));
      await direct.rows(unheard);
      expect(tagsOf(await client.query(own))[0]).toMatch(/ 1$/);
      answers.cached.push(JSON.stringify(await client.rows(read)));
      answers.direct.push(JSON.stringify(await direct.rows(read)));
    }
    await client.end();
    expect(answers.cached).toEqual(answers.direct);
  });
});

test.each(Object.keys(CASES).slice(0, 3))('so does another client of the instance after %s', async (name) => {
  const pgweir = await startCaching({ cluster, settings: { result_cache_follow: 'off' } });
  const [writer, reader] = [await pgweir.connect(), await pgweir.connect()];
  const n = ++last;
  const [read, unheard, own] = CASES[name]?.(n) ?? ['', '', ''];
  await writer.rows(`INSERT INTO users VALUES (${n}, 'e${n}', ${n}, 'old', 1)`);
  await pgweir.untilHit(() => reader.rows(read));
  await direct.rows(unheard);
  await writer.rows(own);
  expect(await reader.rows(read)).toEqual(await direct.rows(read));
});
