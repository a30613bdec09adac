/** Puts a cluster at a distance, with no need for netem or for root. */
import { fileURLToPath } from 'node:url';
import type { Cluster } from '../src/cli/demo/cluster.ts';
import type { ClusterNode } from '../src/cli/demo/cluster-node.ts';
import { connect } from './client.ts';
import { type Daemon, startDaemon } from './daemon.ts';
import { quantile } from './rounds.ts';

const RELAY: readonly string[] = [
  process.execPath,
  `--import=${import.meta.resolve('tsx')}`,
  fileURLToPath(new URL('relay.ts', import.meta.url)),
];
const PINGS = 300;

/** The same nodes, each at the port of a relay. Replication is not delayed, and `destroy` stops only the relays. */
export async function startDistance({ primary, standbys }: Cluster, delayMs: number): Promise<Cluster> {
  const relays: Daemon[] = [];
  const behindRelay = async (node: ClusterNode): Promise<ClusterNode> => {
    const relay = await startDaemon((port) => ({
      files: {},
      command: [...RELAY, `${port}`, `${node.port}`, `${delayMs}`],
    }));
    relays.push(relay);
    return Object.create(node, { port: { value: relay.port } });
  };
  return {
    primary: await behindRelay(primary),
    standbys: await Promise.all(standbys.map(behindRelay)),
    destroy: async (): Promise<void> => {
      await Promise.all(relays.map(({ stop }) => stop()));
    },
  };
}

/** The median time of an empty query. */
export async function roundTripMs({ port }: ClusterNode): Promise<number> {
  const client = await connect(port);
  const times: number[] = [];
  try {
    while (times.length < PINGS) {
      const began = performance.now();
      await client.query(';');
      times.push(performance.now() - began);
    }
  } finally {
    await client.end();
  }
  return quantile(times, 0.5);
}
