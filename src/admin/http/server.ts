/** The listener of `http_listen`. Load this module only when that is set: it brings in prom-client. */
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerOptions, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { splitListenAddress } from '../../config/listen-address.ts';
import { messageOf } from '../../protocol/errors.ts';
import { bracketed } from '../../system/ip-address.ts';
import { log } from '../../telemetry/log.ts';
import type { Snapshot } from '../snapshot.ts';
import type { ProbeView } from './probes.ts';
import { plain, type Reply, send } from './reply.ts';
import { Routes } from './routes.ts';

export interface HttpServer {
  close(): void;
}

/** HTTP shares the process's descriptors with the clients, and must not be able to use them up. */
const MAX_CONNECTIONS = 256;
const OPTIONS: ServerOptions = {
  requireHostHeader: false,
  requestTimeout: 5000,
  connectionsCheckingInterval: 1000,
};
const IDLE_MS = 30_000;

/** Probes read `proxy`; all else that is shown comes from `snapshot`. */
export async function startHttp(proxy: ProbeView, snapshot: () => Promise<Snapshot>): Promise<HttpServer> {
  const { host, port } = splitListenAddress(proxy.config.settings.http_listen);
  const server = createServer(OPTIONS).setTimeout(IDLE_MS);
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen({ host, port }), 'listening').catch((cause: unknown): never => {
    throw new Error(`cannot open http_listen: ${messageOf(cause)}`, { cause });
  });
  const { address } = server.address() as AddressInfo;
  const routes = new Routes(proxy, snapshot, { host, address });
  server.on('request', (request, response): void => void serve(routes, request, response));
  server.on('error', (error): void => log.error(`cannot accept an HTTP connection: ${messageOf(error)}`));
  log.info(`metrics, probes and the status page are at http://${bracketed(address)}:${port}/`);
  return { close: (): void => server.close().closeAllConnections() };
}

async function serve(routes: Routes, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const { method = '', url: target = '', headers, socket } = request;
  const reply = await routes.answer({ method, target, headers, peer: socket.remoteAddress }).catch((error): Reply => {
    log.error(`cannot answer an HTTP request: ${messageOf(error)}`);
    return plain(500, 'internal error');
  });
  send(response, reply);
}
