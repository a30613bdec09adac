import type { ScramKeys } from '../auth/scram-keys.ts';
import type { Credentials } from '../auth/server-login.ts';
import { poolSettings } from '../config/pool-settings.ts';
import { ask } from '../pool/ask.ts';
import type { Backend } from '../pool/backend.ts';
import { type Address, dial } from '../pool/dial.ts';
import { Pool } from '../pool/pool.ts';
import { messageOf, ServerError } from '../protocol/errors.ts';
import { type Defaults, readDefaults } from '../session/defaults.ts';
import { log } from '../telemetry/log.ts';
import type { Database } from './database.ts';
import type { User } from './user.ts';

/** What a client's login left that can open backends for its user. */
export interface Proof {
  readonly secret: string | undefined;
  readonly scramKeys: ScramKeys | undefined;
}

const NO_PARAMETERS: ReadonlyMap<string, string> = new Map();

/** One backend user of one database: its credentials and its backends. */
export class Account {
  readonly primary: Pool;
  defaults: Defaults | undefined = undefined;
  proof: Proof | undefined = undefined;
  clients = 0;
  /** When it last had a client. */
  usedAt: number = performance.now();

  constructor(
    readonly database: Database,
    readonly user: User,
  ) {
    const { config, entry, quota } = database;
    const settings = poolSettings(config, entry, user.name, user.name);
    this.primary = new Pool(settings, (): Promise<Backend> => this.open(), [quota, user.quota]);
  }

  get pools(): readonly Pool[] {
    return [this.primary];
  }

  reconfigure(): void {
    const { config, entry, paused } = this.database;
    const settings = poolSettings(config, entry, this.user.name, this.user.name);
    this.user.quota.limit = settings.max_user_connections;
    for (const pool of this.pools) {
      pool.settings = settings;
      pool.paused = paused;
    }
  }

  /** Replaces every backend, each as soon as it is free. */
  retire(reason: string): void {
    for (const pool of this.pools) pool.retire(reason);
  }

  tick(now: number): void {
    if (this.clients > 0) this.usedAt = now;
    this.primary.keepsMinimum = this.clients > 0 || this.database.entry.user !== undefined;
    for (const pool of this.pools) pool.tick(now);
  }

  /** Opens a connection that belongs to no pool. Without `address` it goes to the database's next host. */
  async dial(
    parameters: ReadonlyMap<string, string>,
    address?: Address,
    setUp?: (backend: Backend) => Promise<void>,
  ): Promise<Backend> {
    const { database } = this;
    const { host, port } = address ?? database.nextHost();
    try {
      return await dial(
        {
          host,
          port,
          alias: database.name,
          database: database.realName,
          credentials: await this.credentials(),
          parameters: new Map([...database.startupParameters, ...parameters]),
          tls: database.environment.serverTls,
          settings: this.primary.settings,
        },
        setUp,
      );
    } catch (error) {
      if (error instanceof ServerError && error.code.startsWith('28')) database.passwords?.forget();
      if (address === undefined) database.hostFailed(host);
      throw error;
    }
  }

  private async credentials(): Promise<Credentials> {
    const { entry, config, passwords } = this.database;
    const user = this.user.name;
    const own = entry.user === undefined || entry.user === user;
    const given = own && passwords ? await passwords.get() : own ? entry.password : undefined;
    return { user, secret: given ?? config.secrets.get(user) ?? this.proof?.secret, scramKeys: this.proof?.scramKeys };
  }

  private open(): Promise<Backend> {
    return this.dial(NO_PARAMETERS, undefined, async (backend): Promise<void> => {
      const { connect_query: connectQuery } = this.database.entry;
      if (connectQuery !== undefined) {
        await ask(backend, connectQuery).catch((error: unknown): void => {
          log.warn(`connect_query failed: ${messageOf(error)}`, { connection: backend.login.label });
        });
      }
      this.adopt(await readDefaults(backend));
    });
  }

  /** Backends of one pool must be alike, so those from before an ALTER ROLE or ALTER DATABASE go. */
  private adopt(defaults: Defaults): void {
    const known = this.defaults;
    const alike = known?.stored.key === defaults.stored.key && known.searchPath === defaults.searchPath;
    if (alike && known.reported.key === defaults.reported.key) return;
    this.defaults = defaults;
    if (known === undefined || alike) return;
    for (const pool of this.pools) pool.retireOpen('the default settings changed');
  }
}
