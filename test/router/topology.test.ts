import { describe, expect, test } from 'vitest';
import { nextStamp } from '../../src/catalog/ledger.ts';
import {
  type ClusterNode,
  cleanUpLater,
  connect,
  freePort,
  startCluster,
  startRelay,
  waitFor,
} from '../harness/index.ts';
import { watch } from './watch.ts';

const SCHEMA = `CREATE ROLE watcher LOGIN; CREATE TABLE t (id int);
  ALTER ROLE watcher SET default_transaction_isolation = serializable`;
const NO_SCHEDULE = { health_check_interval: 3_600_000 };
const PROBES = "FROM pg_stat_activity WHERE usename = 'watcher'";

async function startNodes(standbys: number) {
  const cluster = await startCluster({ standbys, settings: { autovacuum: 'off' } });
  await cluster.primary.sql(SCHEMA);
  for (const standby of cluster.standbys) await standby.catchUp(cluster.primary);
  return [cluster.primary, ...cluster.standbys] as [ClusterNode, ClusterNode, ClusterNode];
}

async function pause(standby: ClusterNode) {
  await standby.pauseReplay();
  cleanUpLater(() => standby.resumeReplay());
}

const [primary, first, second] = await startNodes(2);

async function write(on = primary, before = '') {
  await on.sql(`${before} INSERT INTO t VALUES (1)`);
  return nextStamp();
}

describe('roles', () => {
  test('are discovered whatever the order of the nodes', async () => {
    const { topology, node, roles } = await watch([first, primary, second]);
    await waitFor(() => !roles().includes('unknown'));
    expect(roles()).toEqual(['replica', 'primary', 'replica']);
    expect(topology.primary).toBe(node(1));
    expect(topology.nodes.map(({ timeline }) => timeline)).toEqual([1, 1, 1]);
  });

  test('with nothing listening, the reason names the node', async () => {
    const port = await freePort();
    const { topology, roles } = await watch([{ host: '127.0.0.1', port }]);
    expect(roles()).toEqual(['down']);
    expect(topology.whyNoPrimary).toContain(`no node is a primary (127.0.0.1:${port}: connect failed`);
  });

  test('one server under two names is not two primaries', async () => {
    const { topology, roles } = await watch([primary, await startRelay(primary)]);
    await waitFor(() => roles().join() === 'primary,primary');
    expect(topology.primary).toBeDefined();
  });

  test('a silent node is down until it answers again, and holds up no other', async () => {
    const relay = await startRelay(first);
    const { node, events } = await watch([primary, relay, second], { health_check_timeout: 1000 });
    await waitFor(() => node(1).caughtUpTo >= 0);
    relay.stall();
    const stamp = await write();
    await waitFor(() => node(2).caughtUpTo >= stamp && node(1).role === 'down');
    expect(node(1)).toMatchObject({ caughtUpTo: -1, trouble: 'no answer within 1000 ms' });
    relay.resume();
    await waitFor(() => node(1).caughtUpTo >= stamp);
    expect(events.slice(3)).toEqual(['1: replica > down', '1: down > replica']);
  });

  test('a terminated probe and a refused login change no role', async () => {
    const { topology, node, events } = await watch([primary, first]);
    await waitFor(() => node(1).caughtUpTo >= 0);
    await primary.sql('ALTER ROLE watcher CONNECTION LIMIT 0');
    cleanUpLater(async () => {
      await primary.sql('ALTER ROLE watcher CONNECTION LIMIT -1');
      for (const standby of [first, second]) await standby.catchUp(primary);
    });
    await first.catchUp(primary);
    for (const server of [primary, first]) await server.sql(`SELECT pg_terminate_backend(pid) ${PROBES}`);
    await waitFor(() => topology.nodes.every(({ trouble }) => trouble.includes('too many connections')));
    expect(node(1).caughtUpTo).toBe(-1);
    expect(topology.primary).toBe(node(0));

    await primary.sql('ALTER ROLE watcher CONNECTION LIMIT -1');
    await waitFor(() => node(1).caughtUpTo >= 0);
    expect(events).toHaveLength(2);
  });

  test('a suspect is probed ahead of schedule', async () => {
    const relay = await startRelay(first);
    const { topology, node } = await watch([primary, relay], { ...NO_SCHEDULE, health_check_timeout: 1000 });
    await waitFor(() => node(1).role === 'replica');
    relay.stall();
    topology.suspect(node(1));
    await topology.changed();
    expect(node(1).role).toBe('down');
  });

  test('a name that is pointed at the primary is followed while its old server lives on', async () => {
    const name = await startRelay(first);
    const { topology, node } = await watch([name]);
    expect(topology.primary).toBeUndefined();
    name.target = primary;
    await waitFor(() => topology.primary === node(0));
  });
});

describe('positions', () => {
  test.for(['on', 'off'])('a paused replica lacks a commit made with synchronous_commit %s', async (mode) => {
    const { topology, node } = await watch([primary, first, second]);
    await waitFor(() => node(1).caughtUpTo >= 0);
    await pause(first);
    const stamp = await write(primary, `SET synchronous_commit = ${mode};`);
    await topology.barrier();
    await waitFor(() => node(2).caughtUpTo >= stamp && node(1).lagMs > 0);
    expect(node(1).caughtUpTo).toBeLessThan(stamp);
    await first.resumeReplay();
    await waitFor(() => node(1).caughtUpTo >= stamp && node(1).lagMs === 0);
  });

  test('a primary that stops just past a segment header leaves no replica behind', async () => {
    await write();
    await primary.sql('SELECT pg_switch_wal()');
    await first.catchUp(primary);
    const stamp = nextStamp();
    const { node } = await watch([primary, first], NO_SCHEDULE);
    await waitFor(() => node(1).role === 'replica');
    expect(node(1)).toMatchObject({ caughtUpTo: stamp, lagMs: 0 });
  });

  test('the unflushed WAL of an open transaction leaves no replica behind', async () => {
    const { topology, node } = await watch([primary, first]);
    const written = await write();
    await waitFor(() => node(1).caughtUpTo >= written);
    await (await connect(primary)).rows('BEGIN; INSERT INTO t VALUES (2)');
    const stamp = nextStamp();
    await topology.barrier();
    expect(node(1)).toMatchObject({ caughtUpTo: stamp, lagMs: 0 });
  });

  test('nudges bring the news that the schedule would not', async () => {
    const { topology, node } = await watch([primary, first], NO_SCHEDULE);
    const stamp = await write();
    await waitFor(() => {
      topology.nudge();
      return node(1).caughtUpTo >= stamp;
    });
  });

  test('callers that arrive during a probe share the next one', async () => {
    const { topology } = await watch([primary, first], NO_SCHEDULE);
    const rounds = Array.from({ length: 50 }, () => topology.barrier());
    expect(new Set(rounds).size).toBe(2);
    await Promise.all(rounds);
  });

  test('a barrier does not wait for a silent replica', async () => {
    const relay = await startRelay(first);
    const { topology, node } = await watch([primary, relay], { ...NO_SCHEDULE, health_check_timeout: 3_600_000 });
    await waitFor(() => node(1).role === 'replica');
    relay.stall();
    const stamp = await write();
    await topology.barrier();
    expect(node(1).caughtUpTo).toBeLessThan(stamp);
  });
});

describe('other histories', () => {
  test("another cluster's standby is never caught up", async () => {
    const [stranger] = await startNodes(0);
    const { node } = await watch([stranger, first]);
    await waitFor(() => node(1).role === 'replica');
    expect(node(1)).toMatchObject({ caughtUpTo: -1, trouble: 'it belongs to another cluster' });
  });

  test('after a promotion a standby counts only once it follows the new timeline', async () => {
    const [old, heir, other] = await startNodes(2);
    const { topology, node } = await watch([old, heir, other]);
    await waitFor(() => node(2).caughtUpTo >= 0);
    await heir.promote();
    await waitFor(() => topology.primary === node(1));
    expect(node(1).timeline).toBe(2);

    await old.sql('INSERT INTO t SELECT generate_series(1, 1000)');
    await other.catchUp(old);
    await write(heir);
    await waitFor(() => node(2).trouble === "it has left the primary's history");
    expect(node(2).caughtUpTo).toBe(-1);

    await heir.stop();
    await waitFor(() => topology.primary === undefined);
    expect(topology.whyNoPrimary).toContain(`${node(0).name} was superseded by ${node(1).name} on timeline 2`);
  });

  test('replicas outlive their primary, and one that is repointed to its heir comes back', async () => {
    const [old, heir, other] = await startNodes(2);
    const { topology, node } = await watch([old, heir, other]);
    await old.stop();
    await waitFor(() => node(0).role === 'down');
    expect(node(2).lagMs).toBe(0);
    expect(node(2).caughtUpTo).toBeGreaterThanOrEqual(0);

    await heir.promote();
    await waitFor(() => topology.primary === node(1));
    expect(node(2).caughtUpTo).toBe(-1);
    await other.configure({ primary_conninfo: `host=127.0.0.1 port=${heir.port} user=postgres` });
    await other.sql('SELECT pg_reload_conf()');
    const stamp = await write(heir);
    await waitFor(async () => (await write(heir)) && node(2).caughtUpTo >= stamp);
    expect(node(2).timeline).toBe(2);
  });
});

describe('a standby that follows a promoted primary and reports the old timeline', () => {
  /** No background process of either node writes WAL or pages, which would give the timeline away. */
  async function promoted() {
    const [old, heir, other] = await startNodes(2);
    await old.stop();
    const primary_conninfo = `host=127.0.0.1 port=${heir.port} user=postgres`;
    await other.configure({ primary_conninfo, bgwriter_lru_maxpages: '0' });
    await other.sql('SELECT pg_reload_conf()');
    await heir.promote();
    await heir.sql('CHECKPOINT');
    await other.catchUp(heir);
    const bgwriter = Number(
      await heir.value("SELECT pid FROM pg_stat_activity WHERE backend_type = 'background writer'"),
    );
    process.kill(bgwriter, 'SIGSTOP');
    cleanUpLater(() => process.kill(bgwriter, 'SIGCONT'));
    expect(await other.value('SELECT min_recovery_end_timeline FROM pg_control_recovery()')).toBe(1);
    return [heir, other] as const;
  }

  test('is taken into use although nobody writes, even where commits wait for a standby that is not there', async () => {
    const [heir, other] = await promoted();
    await heir.configure({ synchronous_standby_names: 'absent' });
    await heir.sql('SELECT pg_reload_conf()');
    const nextXid = async () => Number(await heir.value('SELECT pg_snapshot_xmax(pg_current_snapshot())'));
    const before = await nextXid();
    const { topology, node, events } = await watch([heir, other]);
    await waitFor(() => node(1).caughtUpTo >= 0);
    for (let round = 0; round < 3; round++) await topology.barrier();
    expect(await nextXid()).toBe(before + 1);
    expect(events).toHaveLength(2);
  });

  test('need not prove itself again when its probe connection is lost', async () => {
    const [heir, other] = await promoted();
    const { node } = await watch([heir, other]);
    await waitFor(async () => (await write(heir)) && node(1).caughtUpTo >= 0);
    await pause(other);
    const stamp = await write(heir);
    const probe = await other.value(`SELECT pid ${PROBES}`);
    await other.sql(`SELECT pg_terminate_backend(${probe})`);
    await other.until(`SELECT count(*) = 1 ${PROBES} AND pid <> ${probe} AND query LIKE 'SELECT standby%'`);
    await waitFor(() => node(1).caughtUpTo >= 0);
    expect(node(1).caughtUpTo).toBeLessThan(stamp);
  });
});
