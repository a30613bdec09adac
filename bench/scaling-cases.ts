/** Inputs that can be made in any size. */
import { msg } from '../test/harness/messages.ts';

export interface ScalingCase {
  readonly name: string;
  /** The larger input is ten times this, and still below the limits. */
  readonly size: number;
  /** What a new client sends. Each request ends in one Sync or Query. `tag` is new each time, and makes shapes new. */
  requests(size: number, tag: string): Buffer[];
}

export const SCALING_SCHEMA = 'CREATE TABLE t (id int PRIMARY KEY, v text)';

const times = <Item>(count: number, make: (i: number) => Item): Item[] =>
  Array.from({ length: count }, (_, i) => make(i));
const list = (count: number, make: (i: number) => string, separator = ', '): string =>
  times(count, make).join(separator);
const synced = (messages: readonly Buffer[]): Buffer => Buffer.concat([...messages, msg.sync()]);

function text(name: string, size: number, make: (size: number, tag: string) => string): ScalingCase {
  return { name, size, requests: (count, tag) => [msg.query(make(count, tag))] };
}

/** State that is made once, and then has to follow the client into further transactions. */
function state(name: string, size: number, make: (i: number, tag: string) => string, undo: string): ScalingCase {
  const requests = (count: number, tag: string): Buffer[] =>
    [list(count, (i) => make(i, tag), '; '), 'UPDATE t SET v = v', undo].map(msg.query);
  return { name, size, requests };
}

export const SCALING_CASES: readonly ScalingCase[] = [
  text('bytes of a literal', 90_000, (n, tag) => `SELECT length('${'x'.repeat(n)}') ${tag} FROM t`),
  text('items of an IN list', 10_000, (n, tag) => `SELECT id ${tag} FROM t WHERE id IN (${list(n, String)})`),
  text('rows of VALUES', 4000, (n, tag) => {
    return `INSERT INTO t AS ${tag} SELECT * FROM (VALUES ${list(n, (i) => `(${i}, 'v')`)}) v WHERE false`;
  }),
  text('terms of a condition', 1000, (n, tag) => {
    return `SELECT id ${tag} FROM t WHERE false AND (${list(n, (i) => `id = ${i}`, ' OR ')})`;
  }),
  text('common table expressions', 200, (n, tag) => {
    return `WITH ${list(n, (i) => `c${i} AS (SELECT id FROM t)`)} SELECT id ${tag} FROM c0`;
  }),
  text('nested calls', 50, (n, tag) => `SELECT ${'abs('.repeat(n)}id${')'.repeat(n)} ${tag} FROM t`),
  text('nested subqueries', 20, (n, tag) => `SELECT id ${tag} FROM ${'(SELECT * FROM '.repeat(n)}t${') s'.repeat(n)}`),
  text('statements in a string', 200, (n, tag) => list(n, (i) => `UPDATE t ${tag} SET v = 'v' WHERE id = ${i}`, '; ')),
  text('statements in a DO block', 200, (n, tag) => {
    return `DO $$ BEGIN ${list(n, (i) => `UPDATE t ${tag} SET v = 'v' WHERE id = ${i};`, ' ')} END $$`;
  }),
  {
    name: 'parameters',
    size: 6000,
    requests: (n, tag) => {
      const sql = `SELECT id ${tag} FROM t WHERE id = ANY (ARRAY[${list(n, (i) => `$${i + 1}`)}]::int[])`;
      return [synced([msg.run(sql, times(n, String))])];
    },
  },
  {
    name: 'pipeline, one text',
    size: 1000,
    requests: (n, tag) => [synced(times(n, (i) => msg.run(`SELECT v ${tag} FROM t WHERE id = $1`, [i])))],
  },
  {
    name: 'pipeline, new texts',
    size: 25,
    requests: (n, tag) => [synced(times(n, (i) => msg.run(`SELECT v ${tag}_${i} FROM t WHERE id = $1`, [i])))],
  },
  {
    name: 'pipeline, a Sync each',
    size: 500,
    requests: (n, tag) => times(n, (i) => synced([msg.run(`SELECT v ${tag} FROM t WHERE id = $1`, [i])])),
  },
  {
    name: 'statements by Parse',
    size: 1000,
    requests: (n, tag) => [
      synced(times(n, (i) => msg.parse(`SELECT v ${tag} FROM t WHERE id = ${i}`, `s${i}`))),
      synced(times(n, (i) => msg.close('S', `s${i}`))),
    ],
  },
  // These stay small: PostgreSQL keeps a copy of the whole string for each PREPARE in it.
  state('statements by PREPARE', 150, (i, tag) => `PREPARE ${tag}_${i} AS SELECT`, 'DEALLOCATE ALL'),
  state('names outside ASCII', 150, (i, tag) => `PREPARE ${tag}_é${i} AS SELECT`, 'DEALLOCATE ALL'),
  state('settings', 99, (i, tag) => `SET scaling.s${i} = ${tag}`, 'RESET ALL'),
  state('LISTEN channels', 900, (i, tag) => `LISTEN ${tag}_${i}`, 'LISTEN one_more'),
];
