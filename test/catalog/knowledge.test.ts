import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { Catalog, type CatalogQuery, nameContext } from '../../src/catalog/catalog.ts';
import { Database, flagsOf, shape } from './database.ts';
import { SCHEMA } from './schema.ts';

const READ = shape('SELECT * FROM t');
const CONTEXT = nameContext('app', 'public');
const failing: CatalogQuery = (): Promise<never> => Promise.reject(new Error('no backend'));

let database: Database;
let catalog: Catalog;
let changes: number;

beforeAll(async (): Promise<void> => {
  database = await Database.start(SCHEMA);
});
afterAll((): Promise<void> => database.close());

beforeEach(async (): Promise<void> => {
  changes = 0;
  catalog = new Catalog({ onOutsideChange: (): number => changes++ });
  await catalog.resolve(READ, CONTEXT, database.query);
  database.asked.length = 0;
});

describe('what is known', (): void => {
  it('is kept apart for each context and each database', async (): Promise<void> => {
    const other = nameContext('app', 'one');
    expect(catalog.peek(READ, other)).toBeUndefined();
    await catalog.resolve(READ, other, database.query);
    const names = [CONTEXT, other].map((each): unknown =>
      catalog.relationName(catalog.peek(READ, each)?.reads[0] ?? 0),
    );
    expect(names).toEqual(['public.t', 'one.t']);
    expect(new Catalog().peek(READ, other)).toBeUndefined();
  });

  it('answers a new text over known objects with no query', async (): Promise<void> => {
    const effects = await catalog.resolve(shape('DELETE FROM t RETURNING t.v'), CONTEXT, failing);
    expect(flagsOf(effects)).toBe('NeedsPrimary Uncacheable Writes');
  });

  it('takes one query for all the names of a text, and one for the types that casts may apply to', async (): Promise<void> => {
    await database.effects(catalog, 'SELECT lower(what), a + 1, b::text FROM u JOIN log ON what LIKE $1, parts');
    expect(database.asked).toHaveLength(2);
  });

  it('does not include a result that raced with a change', async (): Promise<void> => {
    const text = shape('SELECT * FROM u');
    await catalog.resolve(text, CONTEXT, async (sql): ReturnType<CatalogQuery> => {
      const rows = await database.query(sql);
      await database.run(`CREATE TABLE made_meanwhile_${changes} ()`);
      await catalog.verify(database.query);
      return rows;
    });
    expect(changes).toBeGreaterThan(0);
    expect(catalog.peek(text, CONTEXT)).toBeUndefined();
  });

  it('does not include a failed look-up', async (): Promise<void> => {
    const text = shape('SELECT * FROM u');
    expect(flagsOf(await catalog.resolve(text, CONTEXT, failing))).toBe('Unknown');
    expect(flagsOf(await catalog.resolve(text, CONTEXT, database.query))).toBe('');
  });

  it('is learned without waiting for the locks of any relation', async (): Promise<void> => {
    const holder = await database.connect('postgres');
    await holder.query(`BEGIN; ALTER SEQUENCE s RESTART; REFRESH MATERIALIZED VIEW snapshot;
      LOCK t, u, log, nested, guarded, parts, serials, checked, owner, pet, ruled IN ACCESS EXCLUSIVE MODE`);
    const summary = await database.summary(`SELECT atomic_total() FROM nested, guarded, snapshot, s; DELETE FROM owner;
      INSERT INTO serials DEFAULT VALUES; UPDATE checked SET a = 1; INSERT INTO ruled VALUES (1)`);
    await holder.query('ROLLBACK');
    expect(summary.flags).toBe('AdvancesSequence NeedsPrimary ReadsSettings Uncacheable Writes');
  });
});

describe('the check for outside changes', (): void => {
  it('falls to one caller after a second, while the others go on', async (): Promise<void> => {
    const known = catalog.peek(READ, CONTEXT);
    catalog.tick(900);
    expect(catalog.peek(READ, CONTEXT)).toBe(known);
    catalog.tick(1200);
    expect([catalog.peek(READ, CONTEXT), catalog.peek(READ, CONTEXT)]).toEqual([undefined, known]);
    expect(await catalog.resolve(READ, CONTEXT, database.query)).toBe(known);
    catalog.tick(1500);
    expect([catalog.peek(READ, CONTEXT), database.asked.length]).toEqual([known, 1]);
  });

  it('may fail for five seconds before nothing is trusted', async (): Promise<void> => {
    catalog.tick(4900);
    expect(flagsOf(await catalog.resolve(READ, CONTEXT, failing))).toBe('');
    catalog.tick(5000);
    expect([catalog.peek(READ, CONTEXT), catalog.peek(READ, CONTEXT)]).toEqual([undefined, undefined]);
    expect(flagsOf(await catalog.resolve(READ, CONTEXT, failing))).toBe('Unknown');
    expect(flagsOf(await catalog.resolve(READ, CONTEXT, database.query))).toBe('');
  });

  it('is shared after suspect, and keeps what was known if nothing changed', async (): Promise<void> => {
    const known = catalog.peek(READ, CONTEXT);
    catalog.suspect();
    expect([catalog.peek(READ, CONTEXT), catalog.peek(READ, CONTEXT)]).toEqual([undefined, undefined]);
    await Promise.all([1, 2, 3].map((): Promise<unknown> => catalog.resolve(READ, CONTEXT, database.query)));
    expect([catalog.peek(READ, CONTEXT) === known, catalog.epoch, database.asked.length]).toEqual([true, 0, 1]);
  });

  it('does not settle a suspicion raised while it ran', async (): Promise<void> => {
    const check = catalog.verify(database.query);
    catalog.suspect();
    await check;
    expect([catalog.peek(READ, CONTEXT), catalog.peek(READ, CONTEXT)]).toEqual([undefined, undefined]);
  });

  it('brings in a trigger that was added outside', async (): Promise<void> => {
    expect((await database.effects(catalog, 'DELETE FROM u')).writes).toHaveLength(1);
    await database.run('CREATE TRIGGER late AFTER DELETE ON u EXECUTE FUNCTION audit()');
    catalog.tick(1000);
    expect((await database.effects(catalog, 'DELETE FROM u')).writes).toHaveLength(2);
  });

  it('makes a refresh unknown once an event trigger watches it', async (): Promise<void> => {
    await database.run(`CREATE FUNCTION on_ddl() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
      CREATE EVENT TRIGGER e ON ddl_command_end EXECUTE FUNCTION on_ddl()`);
    await catalog.verify(database.query);
    expect(flagsOf(await database.effects(catalog, 'REFRESH MATERIALIZED VIEW snapshot'))).toBe('Unknown');
  });

  it.each([
    'CREATE TABLE app.shadow ()',
    'ALTER TABLE u RENAME d TO e',
    'ALTER TABLE bill SET UNLOGGED',
    'ALTER TABLE deferred DISABLE TRIGGER a',
    'ALTER TABLE heir NO INHERIT elder',
    'ALTER TABLE guarded DISABLE ROW LEVEL SECURITY; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY',
    'ALTER POLICY w ON guarded USING (true)',
    'ALTER DOMAIN day ADD CHECK (true)',
    "ALTER TYPE mood RENAME VALUE 'low' TO 'down'",
    'CREATE OR REPLACE VIEW dice AS SELECT 4::float8 AS random',
    "CREATE OR REPLACE FUNCTION idle() RETURNS int LANGUAGE sql AS 'SELECT 2'",
    'DROP INDEX u_c_idx',
    'GRANT SELECT ON t TO app',
    'GRANT SELECT (v) ON t TO keeper',
    'REVOKE USAGE ON SCHEMA one FROM PUBLIC',
    'GRANT keeper TO app',
    'ALTER ROLE app BYPASSRLS',
  ])('notices %s', async (sql): Promise<void> => {
    await database.run(sql);
    await catalog.verify(database.query);
    expect([changes, catalog.epoch, catalog.peek(READ, CONTEXT)]).toEqual([1, 1, undefined]);
  });

  it.each([
    "INSERT INTO t SELECT generate_series(1, 100), 'x'; SELECT nextval('s')",
    'ANALYZE',
    'VACUUM FREEZE',
    'VACUUM FULL t',
    'TRUNCATE owner CASCADE',
    'REFRESH MATERIALIZED VIEW snapshot',
    `CREATE TEMP TABLE x (id serial PRIMARY KEY, v text CHECK (v <> '')); CREATE TEMP VIEW y AS SELECT * FROM t;
     CREATE TEMP TABLE z () INHERITS (t); CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1`,
  ])('is not disturbed by %s', async (sql): Promise<void> => {
    await (await database.connect('postgres')).query(sql);
    await catalog.verify(database.query);
    expect([changes, catalog.peek(READ, CONTEXT)?.flags]).toEqual([0, 0]);
  });
});
