import { setTimeout as delay } from 'node:timers/promises';
import type { QueryResult } from 'pg';
import { loadPg } from './dev-packages.ts';
import { append, type Machine } from './machine.ts';

export type Row = Record<string, unknown>;
export type ServerSettings = Readonly<Record<string, string | number>>;

export const SUPERUSER = 'postgres';
const PATIENCE_MS = 30_000;

/** One PostgreSQL server. It keeps its port and its data when stopped. */
export class ClusterNode {
  readonly host: string;
  readonly socketDirectory: string;
  readonly dataDirectory: string;

  constructor(
    private readonly machine: Machine,
    readonly name: string,
    readonly port: number,
    private readonly password: string,
  ) {
    this.host = machine.host;
    this.socketDirectory = machine.directory;
    this.dataDirectory = `${machine.directory}/${name}`;
  }

  /** Runs `text` as the superuser on a connection of its own, and gives the rows of its last statement. */
  async sql(text: string, database = 'postgres'): Promise<Row[]> {
    const { Client } = await loadPg();
    const { host, port, password } = this;
    const client = new Client({ host, port, password, database, user: SUPERUSER, ssl: false });
    // A lost connection also fails the query, which reports it.
    client.on('error', () => {});
    await client.connect();
    try {
      const results: QueryResult<Row>[] = [await client.query<Row>(text)].flat();
      return results.at(-1)?.rows ?? [];
    } finally {
      await client.end();
    }
  }

  /** The first column of the first row. */
  async value(text: string, database?: string): Promise<unknown> {
    const [row = {}] = await this.sql(text, database);
    return Object.values(row)[0];
  }

  /** Adds to postgresql.conf, for the next start or reload. */
  async configure(settings: ServerSettings): Promise<void> {
    const lines = Object.entries(settings).map(([key, value]) => `${key} = '${`${value}`.replaceAll("'", "''")}'\n`);
    await append(this.machine, `${this.dataDirectory}/postgresql.conf`, lines.join(''));
  }

  async start(): Promise<void> {
    try {
      await this.control('start', '--log', `${this.name}.log`);
    } catch (cause) {
      throw new Error(`${this.name} did not start:\n${await this.log().catch(() => cause)}`, { cause });
    }
  }

  /** A fast shutdown: sessions end with 57P01. */
  stop(): Promise<void> {
    return this.control('stop', '--mode', 'fast');
  }

  /** An immediate shutdown: connections break, and the next start runs recovery. */
  crash(): Promise<void> {
    return this.control('stop', '--mode', 'immediate');
  }

  promote(): Promise<void> {
    return this.control('promote');
  }

  /** Starts a stopped node as a standby of `primary`, whose history must contain its own. */
  async follow(primary: ClusterNode): Promise<void> {
    await append(this.machine, `${this.dataDirectory}/standby.signal`, '');
    const login = `user=${SUPERUSER} password=${this.password}`;
    await this.configure({ primary_conninfo: `host=127.0.0.1 port=${primary.port} ${login}` });
    await this.start();
  }

  /** Once this resolves, the standby shows no further commit. It goes on receiving WAL. */
  async pauseReplay(): Promise<void> {
    await this.sql('SELECT pg_wal_replay_pause()');
    await this.until("SELECT pg_get_wal_replay_pause_state() = 'paused'");
  }

  async resumeReplay(): Promise<void> {
    await this.sql('SELECT pg_wal_replay_resume()');
  }

  /** Waits until this standby shows everything that `primary` has committed so far. */
  async catchUp(primary: ClusterNode): Promise<void> {
    const position = await primary.value('SELECT pg_current_wal_flush_lsn()');
    await this.until(`SELECT pg_last_wal_replay_lsn() >= '${position}'`);
  }

  /** Waits until a query gives true. */
  async until(query: string): Promise<void> {
    const deadline = Date.now() + PATIENCE_MS;
    while ((await this.value(query)) !== true) {
      if (Date.now() > deadline) throw new Error(`${this.name} never gave true for: ${query}`);
      await delay(10);
    }
  }

  log(): Promise<string> {
    return this.machine.run(['cat', `${this.name}.log`]);
  }

  private async control(...args: string[]): Promise<void> {
    await this.machine.run(['pg_ctl', '--pgdata', this.dataDirectory, '--wait', ...args]);
  }
}
