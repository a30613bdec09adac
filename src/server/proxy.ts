import type { Config, ConfigSource } from '../config/config.ts';
import { loadConfig, reloadConfig } from '../config/load.ts';
import { logOptions } from '../config/log-options.ts';
import type { Pool } from '../pool/pool.ts';
import { refusals } from '../protocol/refusals.ts';
import { checkDeadlines } from '../session/deadlines.ts';
import { configureLog, log } from '../telemetry/log.ts';
import { Clients } from './clients.ts';
import type { Database } from './database.ts';
import { Directory } from './directory.ts';
import { type Environment, loadEnvironment } from './environment.ts';
import { Listeners } from './listeners.ts';
import { Reception } from './reception.ts';

/** `clients`: wait for them to leave. `servers`: disconnect each between transactions. `now`: wait for nothing. */
export type ShutdownMode = 'clients' | 'servers' | 'now';

const TICK_MS = 100;

export async function startProxy(source: ConfigSource): Promise<Proxy> {
  const proxy = new Proxy(source, adopt(loadConfig(source)));
  await proxy.listen();
  return proxy;
}

/** Loads what `config` names, and only then lets it take effect on the log. */
function adopt(config: Config): Environment {
  const environment = loadEnvironment(config);
  configureLog(logOptions(config.settings));
  for (const notice of [...config.notices, ...environment.policy.warnings]) log.warn(notice);
  return environment;
}

/** A running pgweir. */
// biome-ignore lint/suspicious/noShadowRestrictedNames: the product's own word for itself
export class Proxy {
  readonly clients: Clients = new Clients();
  readonly directory: Directory;
  readonly reception: Reception;
  /** Resolves when a shutdown is complete. */
  readonly closed: Promise<void>;
  private readonly listeners: Listeners;
  private ticker: NodeJS.Timeout | undefined = undefined;
  private markClosed: () => void = (): void => {};

  constructor(
    private readonly source: ConfigSource,
    environment: Environment,
  ) {
    this.directory = new Directory(environment, (database): void => this.disconnect(database));
    this.reception = new Reception(this.directory, this.clients);
    this.listeners = new Listeners(environment.config.settings, (socket): void => this.reception.accept(socket));
    this.closed = new Promise((resolve): void => {
      this.markClosed = resolve;
    });
  }

  get config(): Config {
    return this.directory.environment.config;
  }

  get shuttingDown(): boolean {
    return this.reception.closing;
  }

  async listen(): Promise<void> {
    await this.listeners.open();
    this.ticker = setInterval((): void => this.tick(), TICK_MS);
  }

  /** Throws, having changed nothing, if any file is wrong. */
  reload(): void {
    this.directory.reconfigure(adopt(reloadConfig(this.source, this.config)));
  }

  async pause(): Promise<void> {
    this.setPaused(true);
    await Promise.all(
      this.pools().flatMap((pool): Promise<void>[] => [...pool.backends].map(({ gone }): Promise<void> => gone)),
    );
  }

  resume(): void {
    this.setPaused(false);
  }

  shutdown(mode: ShutdownMode): void {
    this.reception.closing = true;
    this.listeners.closeTcp();
    for (const session of this.clients.all()) {
      if (mode === 'now') session.close(refusals.serverShuttingDown());
      else if (mode === 'servers') session.dismiss(refusals.serverShuttingDown());
    }
    this.tick();
  }

  private tick(): void {
    const now = performance.now();
    this.reception.tick(now);
    for (const session of this.clients.all()) checkDeadlines(session, now);
    this.directory.tick(now);
    if (this.shuttingDown && this.clients.size === 0) this.finish();
  }

  private finish(): void {
    clearInterval(this.ticker);
    this.listeners.close();
    for (const arrival of this.reception.arrivals) this.reception.refuse(arrival, refusals.shuttingDown());
    for (const database of this.directory.databases.values()) database.shut();
    setImmediate(this.markClosed);
  }

  private pools(): Pool[] {
    return [...this.directory.databases.values()].flatMap(({ accounts }): Pool[] =>
      [...accounts.values()].flatMap(({ pools }): readonly Pool[] => pools),
    );
  }

  private setPaused(paused: boolean): void {
    for (const database of this.directory.databases.values()) {
      database.paused = paused;
      for (const account of database.accounts.values()) account.reconfigure();
    }
    this.tick();
  }

  private disconnect(database: Database): void {
    for (const session of this.clients.all()) {
      if (session.client.identity.database === database.name) session.close(refusals.databaseRemoved());
    }
  }
}
