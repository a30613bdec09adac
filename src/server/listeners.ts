import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { chmodSync, rmSync } from 'node:fs';
import net from 'node:net';
import type { Settings } from '../config/settings.ts';
import { socketPath } from '../pool/dial.ts';
import { messageOf } from '../protocol/errors.ts';
import { log } from '../telemetry/log.ts';

/** The sockets that clients connect to. */
export class Listeners {
  private readonly tcp: net.Server[] = [];
  private readonly unix: net.Server[] = [];

  constructor(
    private readonly settings: Settings,
    private readonly accept: (socket: net.Socket) => void,
  ) {}

  /** Opens all of them, or none. */
  async open(): Promise<void> {
    const { listen_port: port, unix_socket_dir: directory } = this.settings;
    const opened: string[] = [];
    try {
      for (const host of await this.addresses()) {
        try {
          this.tcp.push(await this.listen({ host, port, ipv6Only: true }));
          opened.push(`${net.isIPv6(host) ? `[${host}]` : host}:${port}`);
        } catch (error) {
          if (!lacksIpv6(host, error)) throw error;
        }
      }
      if (directory !== '') opened.push(`unix:${await this.listenLocally(socketPath(directory, port))}`);
      if (opened.length === 0) throw new Error('nothing to listen on: set listen_addr or unix_socket_dir');
    } catch (error) {
      this.close();
      throw error;
    }
    for (const place of opened) log.info(`listening on ${place}`);
  }

  closeTcp(): void {
    for (const server of this.tcp.splice(0)) server.close();
  }

  close(): void {
    this.closeTcp();
    for (const server of this.unix.splice(0)) server.close();
  }

  private async addresses(): Promise<Set<string>> {
    const found = await Promise.all(
      this.settings.listen_addr.map(async (name): Promise<string[]> => {
        if (name === '*') return ['0.0.0.0', '::'];
        return (await lookup(name, { all: true })).map(({ address }): string => address);
      }),
    );
    return new Set(found.flat());
  }

  private async listenLocally(path: string): Promise<string> {
    const abstract = path.startsWith('\0');
    if (!abstract) await removeIfStale(path);
    this.unix.push(await this.listen({ path }));
    if (!abstract) chmodSync(path, this.settings.unix_socket_mode);
    return path.replace('\0', '@');
  }

  private async listen(options: net.ListenOptions): Promise<net.Server> {
    const server = net.createServer({ pauseOnConnect: true }, this.accept);
    server.listen({ ...options, backlog: this.settings.listen_backlog });
    await once(server, 'listening');
    return server.on('error', (error): void => log.error(`cannot accept a connection: ${messageOf(error)}`));
  }
}

function lacksIpv6(host: string, error: unknown): boolean {
  return net.isIPv6(host) && ['EAFNOSUPPORT', 'EADDRNOTAVAIL'].includes((error as NodeJS.ErrnoException).code ?? '');
}

/** A socket file that nobody answers on was left by a process that was killed. */
async function removeIfStale(path: string): Promise<void> {
  const probe = net.connect(path);
  const failure = await once(probe, 'connect').then(
    (): undefined => undefined,
    (error: NodeJS.ErrnoException): NodeJS.ErrnoException => error,
  );
  probe.destroy();
  if (failure === undefined) throw new Error(`another process is listening on ${path}`);
  if (failure.code === 'ECONNREFUSED') rmSync(path);
}
