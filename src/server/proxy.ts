import { setTimeout as delay } from 'node:timers/promises';
import { Traffic } from '../admin/traffic.ts';
import { type DatabaseView, type ProxyView, poolsOf, type ShutdownMode } from '../admin/view.ts';
import type { Config, ConfigSource } from '../config/config.ts';
import { loadConfig, reloadConfig, withSetting } from '../config/load.ts';
import { logOptions } from '../config/log-options.ts';
import type { Backend } from '../pool/backend.ts';
import { refreshHosts } from '../pool/dns.ts';
import { refusals } from '../protocol/refusals.ts';
import { checkDeadlines } from '../session/deadlines.ts';
import { configureLog, log } from '../telemetry/log.ts';
import { Clients } from './clients.ts';
import { Directory } from './directory.ts';
import { type Environment, loadEnvironment } from './environment.ts';
import { Listeners } from './listeners.ts';
import { Pauses } from './pauses.ts';
import { Peers } from './peers.ts';
import { Reception } from './reception.ts';
import { Shutdown } from './shutdown.ts';

export type { ShutdownMode };

const TICK_MS = 100;
const LAST_CANCELS_MS = 500;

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
export class Proxy implements ProxyView {
  readonly clients: Clients = new Clients();
  readonly directory: Directory;
  readonly reception: Reception;
  readonly pauses: Pauses;
  readonly peers: Peers = new Peers();
  readonly traffic: Traffic = new Traffic();
  /** Resolves when a shutdown is complete. */
  readonly closed: Promise<void>;
  private readonly listeners: Listeners;
  private stopping: Shutdown | undefined = undefined;
  private ticker: NodeJS.Timeout | undefined = undefined;
  private markClosed: () => void = (): void => {};

  constructor(
    private readonly source: ConfigSource,
    environment: Environment,
  ) {
    this.directory = new Directory(environment, (database): void => this.disconnect(database));
    this.reception = new Reception(this.directory, this.clients, this);
    this.pauses = new Pauses(this.directory, this.clients);
    this.listeners = new Listeners(environment.config.settings, (socket, readOnly): void =>
      this.reception.accept(socket, readOnly),
    );
    this.closed = new Promise((resolve): void => {
      this.markClosed = resolve;
    });
  }

  get config(): Config {
    return this.directory.environment.config;
  }

  /** True from the first request, even while `shutdown_delay` still lets clients in. */
  get shuttingDown(): boolean {
    return this.stopping !== undefined;
  }

  async listen(): Promise<void> {
    await this.listeners.open();
    this.ticker = setInterval((): void => this.tick(), TICK_MS);
  }

  /** Throws, having changed nothing, if any file is wrong. */
  reload(): void {
    this.directory.reconfigure(adopt(reloadConfig(this.source, this.config)));
  }

  set(name: string, value: string): readonly string[] {
    const config = withSetting(this.config, name, value);
    this.directory.reconfigure(adopt(config));
    return config.notices;
  }

  /** Stops lending backends. It does not wait for those in use. */
  pause(): void {
    this.pauses.pause();
  }

  resume(): void {
    this.pauses.resume();
  }

  disconnect(database: DatabaseView): void {
    for (const member of [...this.clients.all(), ...this.clients.guests()]) {
      if (member.client.identity.database === database.name) member.close(refusals.databaseRemoved());
    }
    for (const pool of poolsOf(database)) {
      pool.waiters.refuse(refusals.databaseRemoved());
      pool.retire('database removed');
    }
  }

  shutdown(mode: ShutdownMode): void {
    if (this.pauses.state === 'suspended') this.pauses.resume();
    this.stopping ??= new Shutdown(mode, this.clients);
    this.stopping.hasten(mode);
    this.advanceShutdown(performance.now());
  }

  private tick(): void {
    const now = performance.now();
    const { settings } = this.config;
    this.reception.tick(now);
    for (const session of this.clients.all()) checkDeadlines(session, now);
    this.directory.tick(now);
    this.pauses.tick(now);
    this.traffic.tick(now, this.directory.databases.values(), settings);
    refreshHosts(settings);
    if (this.advanceShutdown(now) && this.clients.size === 0) this.finish();
  }

  /** Whether logins have stopped. */
  private advanceShutdown(now: number): boolean {
    if (!this.stopping?.advance(now, this.config.settings)) return false;
    this.reception.closing = true;
    this.listeners.closeTcp();
    return true;
  }

  private finish(): void {
    clearInterval(this.ticker);
    this.listeners.close();
    for (const arrival of this.reception.arrivals) this.reception.refuse(arrival, refusals.shuttingDown());
    for (const guest of this.clients.guests()) guest.close(refusals.serverShuttingDown());
    const databases = [...this.directory.databases.values()];
    const backends = databases.flatMap(poolsOf).flatMap(({ backends }): Backend[] => [...backends]);
    const farewells = this.directory.close();
    // A query that was cut off runs on unless its cancel request gets out.
    const gone = Promise.all([farewells, ...backends.map((backend): Promise<void> => backend.gone)]);
    void Promise.race([gone, delay(LAST_CANCELS_MS, undefined, { ref: false })]).then((): unknown =>
      setImmediate(this.markClosed),
    );
  }
}
