/** Reads whose answer, as a set of rows, the data alone decides. */

import type { Random } from '../session/model/random.ts';
import { INT } from './keys.ts';
import type { Schema } from './schema.ts';
import { type Built, Statement } from './statement.ts';

export function makeReads({ key, unique, tables }: Schema, random: Random, copies: number): Built[] {
  // A child may have the ids of its parent, so no order is total.
  const limit = tables.some(({ traits }) => traits.has('child')) ? '' : 'LIMIT 1';
  const offset = limit && 'LIMIT 1 OFFSET 1';
  const [, { traits }] = tables;
  const part = traits.has('partitions') || traits.has('child') ? 'b0' : 'b';
  const forms: ((s: Statement) => string)[] = [
    (s) => `SELECT v FROM b WHERE id ${s.test(key)}`,
    (s) => `SELECT id, r, n FROM b WHERE id IN (${s.value(key)}, ${s.value(key)})`,
    (s) => `SELECT id, g FROM a WHERE ${s.value(key)} = id AND n > 0`,
    (s) => `SELECT id, g FROM b WHERE u ${s.test(unique)}`,
    (s) => `SELECT u, v FROM b WHERE r ${s.test(key)}`,
    (s) => `SELECT id, v, length(long) FROM b WHERE r ${s.test(key)} AND n < 3`,
    (s) => `SELECT * FROM a WHERE r ${s.test(key)} ORDER BY n DESC, id ${limit}`,
    (s) => `SELECT id, v FROM b WHERE r ${s.test(key)} ORDER BY n, id ${offset}`,
    () => `SELECT id, v FROM b ORDER BY n, id ${random.pick([limit, offset])}`,
    (s) => `SELECT id, v FROM b WHERE u ${s.test(unique)} ORDER BY id OFFSET ${s.value(INT, '0')}`,
    () => `SELECT id, n AS m FROM b ORDER BY ${random.pick(['m', '2'])}, id ${limit}`,
    () => `SELECT id, sum(n) OVER () FROM b ORDER BY id ${limit}`,
    () => `SELECT DISTINCT ON (r) id, r FROM b WHERE n > 0 ORDER BY r, id ${offset}`,
    (s) => `SELECT count(*) FROM b WHERE r ${s.test(key)}`,
    (s) => `SELECT count(*), sum(n) FROM b WHERE id ${s.test(key)}`,
    () => `SELECT count(*) FROM ${random.pick(['b', part])}`,
    (s) => `SELECT id, v FROM ${part} WHERE r ${s.test(key)}`,
    (s) => `SELECT id FROM b WHERE r ${s.test(key)} OR n = 1`,
    (s) => `SELECT id FROM b WHERE r <> ${s.value(key)} AND id NOT IN (${s.value(key)})`,
    (s) => `SELECT to_jsonb(b) - 'long' FROM b WHERE id ${s.test(key)}`,
    (s) => `SELECT xmin FROM b WHERE id ${s.test(key)}`,
    (s) => `SELECT id, v FROM seen WHERE r ${s.test(key)}`,
    (s) => `SELECT b.id, (SELECT count(*) FROM seen) FROM b WHERE b.id ${s.test(key)}`,
    (s) => `SELECT b.id, b.r, a.v FROM b JOIN a ON a.id = b.r WHERE b.id ${s.test(key)}`,
    (s) => `SELECT b.id, a.id, a.v FROM b, a WHERE a.id = b.r AND b.r ${s.test(key)} AND a.n > 0`,
    (s) => `SELECT b.id, a.id FROM a JOIN b ON a.id = b.r WHERE a.id ${s.test(key)}`,
    (s) => `SELECT b.id, b.r, a.v FROM b LEFT JOIN a ON a.id = b.r WHERE b.id ${s.test(key)}`,
    () => `SELECT b.id, b.r, a.v FROM b LEFT JOIN a ON a.id = b.r ORDER BY a.n, b.id ${limit}`,
    () => 'SELECT a.id, b.id FROM a LEFT JOIN b ON a.id = b.r WHERE b.id IS NULL',
    (s) => `SELECT a.id, a.v, b.id FROM a LEFT JOIN b ON a.id = b.r AND a.id ${s.test(key)}`,
    (s) => `SELECT a.id, b.id, b.v FROM b RIGHT JOIN a ON a.id = b.r AND b.id ${s.test(key)}`,
    (s) => `SELECT a.id, b.id, b.v FROM a FULL JOIN b ON a.n = b.n AND b.id ${s.test(key)}`,
    (s) => `SELECT a.v, b.v FROM a JOIN b USING (id) WHERE a.id ${s.test(key)}`,
    (s) => `SELECT x.id, y.id, y.v FROM b x JOIN b y ON y.id = x.r WHERE x.id ${s.test(key)}`,
    (s) => `SELECT id, (SELECT count(*) FROM b WHERE b.r = a.id) FROM a WHERE id ${s.test(key)}`,
    (s) => `SELECT id FROM a WHERE NOT EXISTS (SELECT FROM b WHERE b.r = a.id AND a.id ${s.test(key)})`,
    (s) => `SELECT v FROM a WHERE id IN (SELECT r FROM b WHERE id ${s.test(key)})`,
    (s) => `WITH b AS (SELECT r AS id, v FROM b) SELECT v FROM b WHERE id ${s.test(key)}`,
    (s) => `SELECT id FROM b WHERE id ${s.test(key)} UNION ALL SELECT r FROM b WHERE u ${s.test(unique)}`,
    (s) => `SELECT x.v FROM b AS x (r, l, id) WHERE x.id ${s.test(key)} UNION SELECT v FROM b WHERE id ${s.test(key)}`,
  ];
  return build(forms, random, copies);
}

/** The reads that the rarest rules are about. They take their own stream, so a new one changes no other choice. */
export function makeTrapReads(random: Random): Built[] {
  const forms = [
    // The table `a` has a column `n`, but the query that hides it has none, so this is that of `b`.
    'WITH a AS (SELECT count(*) FROM a) SELECT id, (SELECT n FROM a) FROM b',
    'SELECT id, n AS m FROM b ORDER BY m DESC, id LIMIT 1',
    'SELECT id, n FROM b ORDER BY 2, id DESC LIMIT 1',
  ];
  return build(
    forms.map((sql) => () => sql),
    random,
    1,
  );
}

function build(forms: ((s: Statement) => string)[], random: Random, copies: number) {
  return forms.flatMap((form) =>
    Array.from({ length: copies }, () => {
      const statement = new Statement(random);
      return statement.build(form(statement));
    }),
  );
}
