/** What a probe asks of a node, and what the answer means. Any role may run these statements. */
import { ask, PROBE_SET_UP } from '../pool/ask.ts';
import type { Backend } from '../pool/backend.ts';
import { ServerError } from '../protocol/errors.ts';
import type { Row } from '../protocol/server-messages.ts';

export interface WalLayout {
  readonly pageBytes: bigint;
  readonly segmentBytes: bigint;
  readonly alignment: bigint;
}

/** What cannot change while a connection lasts. */
export interface Server extends WalLayout {
  /** The system identifier, which a primary shares with its standbys. */
  readonly system: string;
  /** Tells one running server from another, whatever names they go by. */
  readonly startedAt: string;
}

export interface Wal {
  readonly server: Server;
  /** A standby's may be older than the one it is replaying. */
  readonly timeline: number;
  /** The end of the last record that a primary inserted or a standby replayed. */
  readonly position: bigint;
  /** How far a standby that keeps up can have got. */
  readonly shipped: bigint;
  /** A primary's snapshot, which changes whenever a transaction that wrote ends. */
  readonly snapshot: string;
}

export interface Reading {
  readonly standby: boolean;
  /** The error, if the node tells its role and no more. */
  readonly wal: Wal | ServerError;
}

const SERVER = `SELECT system_identifier, extract(epoch FROM pg_postmaster_start_time()),
  wal_block_size, bytes_per_wal_segment, max_data_alignment FROM pg_control_system(), pg_control_init()`;

/**
 * The insert position is the one that covers asynchronous commits. A primary's control file keeps the old timeline
 * until the first checkpoint after promotion, whereas the name of its WAL file is right at once.
 */
const POSITION = `SELECT standby,
  CASE WHEN standby THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_insert_lsn() END - '0/0',
  CASE WHEN standby THEN greatest((pg_control_checkpoint()).timeline_id,
      (pg_control_recovery()).min_recovery_end_timeline, (pg_stat_get_wal_receiver()).received_tli)
    ELSE ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int END,
  CASE WHEN NOT standby THEN pg_current_wal_flush_lsn() - '0/0' END,
  CASE WHEN NOT standby THEN pg_current_snapshot() END
  FROM pg_is_in_recovery() AS standby`.replace(/\s+/g, ' ');

const ROLE = 'SELECT pg_catalog.pg_is_in_recovery()';

/** Writes a commit record and nothing else, and waits for no standby. */
const EMPTY_COMMIT = `SELECT pg_catalog.set_config('synchronous_commit', 'off', true), pg_catalog.pg_current_xact_id()`;

const PAGE_HEADER_BYTES = 20n;
const SEGMENT_HEADER_BYTES = 36n;

const servers: WeakMap<Backend, Server> = new WeakMap();

/** Rejects if the connection is lost. */
export async function takeReading(backend: Backend): Promise<Reading> {
  try {
    const server = servers.get(backend) ?? (await introduce(backend));
    return readingOf(server, (await ask(backend, POSITION))[0] ?? []);
  } catch (error) {
    if (!(error instanceof ServerError) || backend.closing) throw error;
    return { standby: (await ask(backend, ROLE))[0]?.[0] === 't', wal: error };
  }
}

/** Moves a primary's WAL position, if the server allows it. Rejects if the connection is lost. */
export async function movePosition(backend: Backend): Promise<void> {
  try {
    await ask(backend, EMPTY_COMMIT);
  } catch (error) {
    if (!(error instanceof ServerError) || backend.closing) throw error;
  }
}

async function introduce(backend: Backend): Promise<Server> {
  await ask(backend, PROBE_SET_UP);
  const [system, startedAt, page, segment, alignment] = (await ask(backend, SERVER))[0] ?? [];
  if (!system || !startedAt || !page || !segment || !alignment) throw new Error('unexpected answer to a probe');
  const layout = { pageBytes: BigInt(page), segmentBytes: BigInt(segment), alignment: BigInt(alignment) };
  const server: Server = { system, startedAt, ...layout };
  servers.set(backend, server);
  return server;
}

function readingOf(server: Server, [standby, position, timeline, flushed, snapshot]: Row): Reading {
  const end = endOfLastRecord(BigInt(position ?? 0), server);
  const shipped = flushed ? reachable(BigInt(flushed), end, server) : end;
  return {
    standby: standby === 't',
    wal: { server, timeline: Number(timeline), position: end, shipped, snapshot: snapshot ?? '' },
  };
}

/** When a record fills its page, the next is inserted after the next page's header, but replay stops before it. */
export function endOfLastRecord(insert: bigint, { pageBytes, segmentBytes, alignment }: WalLayout): bigint {
  const bare = insert % segmentBytes < pageBytes ? SEGMENT_HEADER_BYTES : PAGE_HEADER_BYTES;
  const header = ((bare + alignment - 1n) / alignment) * alignment;
  return insert % pageBytes === header ? insert - header : insert;
}

/** The WAL writer flushes whole pages, which can leave a standby with half a record for as long as nobody commits. */
export function reachable(flushed: bigint, inserted: bigint, { pageBytes }: WalLayout): bigint {
  if (flushed >= inserted) return inserted;
  return flushed % pageBytes === 0n ? flushed - 2n * pageBytes : flushed;
}
