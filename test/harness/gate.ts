import type { ClusterNode } from '../../src/cli/demo/cluster-node.ts';
import { connect } from './client.ts';

let lastKey = 900_000;

/** Holds queries still for as long as a test wants, with a lock taken on a direct connection. */
export async function closeGate(node: ClusterNode, database?: string) {
  const key = ++lastKey;
  const keeper = await connect(node, { database });
  await keeper.rows(`SELECT pg_advisory_lock(${key})`);
  const waiters = `pg_locks WHERE locktype = 'advisory' AND objid = ${key} AND NOT granted`;
  return {
    /** A statement that waits until the gate opens. */
    sql: `SELECT pg_advisory_xact_lock_shared(${key})`,
    /** Waits until exactly `count` statements are waiting. */
    waiting: (count = 1) => node.until(`SELECT count(*) = ${count} FROM ${waiters}`),
    open: () => keeper.end(),
  };
}
