import pg from 'pg';
import { Catalog, type CatalogQuery, nameContext } from '../../src/catalog/catalog.ts';
import { Effect, type Effects } from '../../src/catalog/effects.ts';
import { dialectOf } from '../../src/sql/dialect.ts';
import { type Shape, shapeOf } from '../../src/sql/shape.ts';
import { type Cluster, startCluster } from '../harness/index.ts';

export function shape(text: string): Shape {
  const bytes = Buffer.from(text);
  return shapeOf(bytes, 0, bytes.length, dialectOf('UTF8', true));
}

/** The names of the flags, or just Unknown, which implies the rest. */
export function flagsOf({ flags }: Effects): string {
  const shown = flags & Effect.Unknown ? flags & (Effect.Unknown | Effect.HiddenState) : flags;
  return Object.entries(Effect)
    .flatMap(([name, bit]): string[] => (shown & bit ? [name] : []))
    .sort()
    .join(' ');
}

export function sortedWords(words: string): string {
  return words.split(' ').filter(Boolean).sort().join(' ');
}

/** A real database, whose catalog is read by a role with no privilege on anything in it. */
export class Database {
  /** Every query that a catalog has made. */
  readonly asked: string[] = [];
  private readonly clients: pg.Client[] = [];
  private reader: pg.Client | undefined;

  private constructor(private readonly cluster: Cluster) {}

  static async start(schema: string): Promise<Database> {
    const database = new Database(await startCluster({ settings: { autovacuum: 'off' } }));
    await database.run(`CREATE ROLE looker LOGIN; CREATE ROLE app; ${schema}`);
    database.reader = await database.connect('looker');
    await database.reader.query('SET search_path = pg_catalog; SET jit = off; SET lock_timeout = 2000');
    await database.reader.query('SET enable_seqscan = off; SET max_parallel_workers_per_gather = 0');
    return database;
  }

  readonly query: CatalogQuery = async (text: string): Promise<(string | null)[][]> => {
    this.asked.push(text);
    const types = { getTypeParser: (): ((value: string) => string) => String } as pg.CustomTypesConfig;
    return (await this.reader?.query({ text, rowMode: 'array', types }))?.rows ?? [];
  };

  async run(sql: string): Promise<void> {
    await this.cluster.primary.sql(sql);
  }

  async connect(user: string): Promise<pg.Client> {
    const { host, port } = this.cluster.primary;
    const client = new pg.Client({ host, port, user, database: 'postgres' });
    this.clients.push(client);
    await client.connect();
    return client;
  }

  effects(catalog: Catalog, text: string, path = '"$user", public', role = 'app'): Promise<Effects> {
    return catalog.resolve(shape(text), nameContext(role, path), this.query);
  }

  /** Relations go by name, without `public.`. */
  async summary(text: string, path?: string, role?: string): Promise<{ flags: string; reads: string; writes: string }> {
    const catalog = new Catalog();
    const effects = await this.effects(catalog, text, path, role);
    const names = (oids: readonly number[]): string =>
      sortedWords(oids.map((oid): string => catalog.relationName(oid)?.replace('public.', '') ?? '?').join(' '));
    return { flags: flagsOf(effects), reads: names(effects.reads), writes: names(effects.writes) };
  }

  async close(): Promise<void> {
    await Promise.all(this.clients.map((client): Promise<void> => client.end()));
  }
}
