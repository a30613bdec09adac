import { ResultCache } from '../../cache/result-cache.ts';
import { Servers } from '../../cache/shared/servers.ts';
import type { DatabaseEntry } from '../../config/config.ts';
import { log } from '../../telemetry/log.ts';
import { sharedMemory } from '../../threads/shared-memory.ts';
import { Cluster, nodesOf } from '../nodes/cluster.ts';
import type { Environment } from '../process/environment.ts';
import type { ClientService } from './client-service.ts';
import { Database } from './database.ts';
import { SharedStore } from './store.ts';
import { User } from './user.ts';

/** Names made from `*` are kept for a while after their last client; past this many, unused ones go at once. */
const MAX_AUTOMATIC_DATABASES = 10_000;

/** The databases and users in use, and what they share. */
export class Directory {
  readonly databases: Map<string, Database> = new Map();
  readonly users: Map<string, User> = new Map();
  /** Every database is paused, those yet to be made from `*` too. */
  paused = false;
  readonly cache: ResultCache = new ResultCache();
  /** By their list of nodes. */
  readonly clusters: Map<string, Cluster> = new Map();
  private readonly memcached: Servers = new Servers();
  /** By server and real name. */
  private readonly stores: Map<string, SharedStore> = new Map();

  /** `onRemoved` must disconnect the clients of a database that is no longer configured. */
  constructor(
    public environment: Environment,
    private readonly onRemoved: (database: Database) => void,
  ) {
    this.reconfigure(environment);
  }

  /** What `name` would be served by, without setting anything up. */
  entryOf(name: string): DatabaseEntry | undefined {
    const { databases } = this.environment.config;
    return databases.get(name === '*' ? '' : name) ?? databases.get('*');
  }

  database(name: string): Database | undefined {
    let database = this.databases.get(name);
    const entry = database === undefined ? this.entryOf(name) : undefined;
    if (entry !== undefined) {
      database = new Database(name, entry, this.environment, this.storeOf(name, entry), this.clusterOf(entry));
      database.paused = this.paused;
      this.databases.set(name, database);
      if (database.automatic) log.info(`registered new auto-database: ${name}`);
    }
    return database;
  }

  user(name: string): User {
    const user = this.users.get(name) ?? new User(name);
    this.users.set(name, user);
    return user;
  }

  service(database: Database, loginUser: string): ClientService {
    return database.serviceOf(this.user(loginUser), this.user(database.entry.user ?? loginUser));
  }

  reconfigure(environment: Environment): void {
    this.environment = environment;
    this.cache.resize(environment.config.settings.result_cache_size / (sharedMemory?.workers ?? 1));
    this.memcached.configure(environment.config.settings);
    for (const store of this.stores.values())
      store.watched = store.hasReplicas = store.cacheEnabled = store.servesHits = false;
    for (const [name, database] of this.databases) {
      const entry = this.entryOf(name);
      if (entry === undefined) this.remove(database);
      else this.update(database, entry);
    }
    for (const [name, { user, min_pool_size: minimum }] of environment.config.databases) {
      const database = name === '*' ? undefined : this.database(name);
      const warm = (minimum ?? environment.config.settings.min_pool_size) > 0;
      if (user !== undefined && (warm || database?.cluster !== undefined)) database?.accountOf(this.user(user));
    }
    for (const { accounts, store } of this.databases.values()) {
      for (const account of accounts.values()) if (account.defaults !== undefined) store.followAs(account);
    }
  }

  tick(now: number): void {
    const { autodb_idle_timeout: timeout } = this.environment.config.settings;
    const used = new Set<SharedStore>();
    for (const database of this.databases.values()) {
      database.tick(now);
      const expired = (timeout > 0 && now - database.usedAt > timeout) || this.databases.size > MAX_AUTOMATIC_DATABASES;
      if (database.automatic && database.clients === 0 && !database.paused && expired) this.remove(database);
      else used.add(database.store);
    }
    for (const [key, store] of this.stores) {
      if (used.has(store)) store.tick(now);
      else if (this.stores.delete(key)) void store.close();
    }
    for (const [key, cluster] of this.clusters) {
      cluster.tick();
      if (![...this.databases.values()].some((each): boolean => each.cluster === cluster)) {
        this.clusters.delete(key);
        cluster.topology?.close();
      }
    }
    for (const [name, user] of this.users) {
      if (user.clients === 0 && user.quota.members.size === 0 && user.quota.used === 0) this.users.delete(name);
    }
  }

  /** Ends every pool, probe and feed. */
  async close(): Promise<void> {
    for (const database of this.databases.values()) database.shut();
    for (const cluster of this.clusters.values()) cluster.topology?.close();
    this.memcached.close();
    await Promise.all([...this.stores.values()].map((store): Promise<void> => store.close()));
  }

  private update(database: Database, entry: DatabaseEntry): void {
    const { user: before } = database.entry;
    database.reconfigure(entry, this.environment, this.storeOf(database.name, entry), this.clusterOf(entry));
    // Clients that run as themselves go on doing so.
    if (before === undefined || entry.user === before) return;
    for (const service of database.inUse) {
      if (service.account.user.name === before)
        service.successor = (): ClientService => this.service(database, service.user.name);
    }
    database.accounts.get(before)?.standDown();
  }

  private clusterOf(entry: DatabaseEntry): Cluster | undefined {
    if (entry.replicas.length === 0) return undefined;
    const nodes = nodesOf(entry, this.environment.config.settings);
    const key = JSON.stringify(nodes);
    const cluster = this.clusters.get(key) ?? new Cluster(nodes);
    this.clusters.set(key, cluster);
    return cluster;
  }

  private remove(database: Database): void {
    this.databases.delete(database.name);
    this.onRemoved(database);
    database.shut();
  }

  private storeOf(name: string, entry: DatabaseEntry): SharedStore {
    const key = JSON.stringify([
      entry.hosts,
      entry.ports ?? entry.port,
      entry.dbname ?? name,
      entry.options,
      entry.hosts.length > 1 && entry.target_session_attrs,
    ]);
    const store = this.stores.get(key) ?? new SharedStore(this.cache, key, this.memcached);
    this.stores.set(key, store);
    store.serve(entry, this.environment.config);
    return store;
  }
}
