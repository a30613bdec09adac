/** Where reads ran, by the servers' own count. */
import type { Cluster } from '../src/cli/demo/cluster.ts';
import type { ClusterNode } from '../src/cli/demo/cluster-node.ts';

/** Reads of pgbench's select-only script since the last call. */
async function takeReads(node: ClusterNode): Promise<number> {
  const calls = await node.value("SELECT sum(calls) FROM pg_stat_statements WHERE query LIKE 'SELECT abalance %'");
  await node.sql('SELECT pg_stat_statements_reset()');
  return Number(calls);
}

/** The share of those reads that standbys ran. The cluster must have pg_stat_statements. */
export async function takeReplicaShare({ primary, standbys }: Cluster): Promise<number> {
  const [onPrimary = 0, ...others] = await Promise.all([primary, ...standbys].map(takeReads));
  const onReplicas = others.reduce((sum, reads) => sum + reads, 0);
  return onReplicas / (onPrimary + onReplicas);
}
