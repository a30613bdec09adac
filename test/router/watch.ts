import { loadServerTls } from '../../src/auth/tls.ts';
import { DEFAULT_SETTINGS, type Settings } from '../../src/config/settings.ts';
import { dial } from '../../src/pool/dial.ts';
import type { Node } from '../../src/router/node.ts';
import { Topology } from '../../src/router/topology.ts';
import { configureLog } from '../../src/telemetry/log.ts';
import { type Address, cleanUpLater, waitFor } from '../harness/index.ts';

configureLog({ quiet: true });

/** A topology in this process, which probes as the ordinary role `watcher`. */
export async function watch(addresses: readonly Address[], changes: Partial<Settings> = {}) {
  const settings = { ...DEFAULT_SETTINGS, health_check_interval: 30, ...changes };
  const login = {
    alias: 'postgres',
    database: 'postgres',
    credentials: { user: 'watcher', secret: undefined, scramKeys: undefined },
    parameters: new Map<string, string>(),
    tls: loadServerTls(settings),
    settings,
  };
  const events: string[] = [];
  const topology: Topology = new Topology({
    nodes: addresses.map(({ host, port }) => ({ host, port, weight: 1 })),
    connect: ({ host, port }) => dial({ ...login, host, port }),
    settings: () => settings,
    onChange: (node, before) => events.push(`${topology.nodes.indexOf(node)}: ${before} > ${node.role}`),
  });
  cleanUpLater(() => topology.close());
  await waitFor(() => topology.ready);
  return {
    topology,
    /** Role changes, such as `1: replica > down`. */
    events,
    node: (index: number) => topology.nodes[index] as Node,
    roles: () => topology.nodes.map(({ role }) => role),
  };
}
