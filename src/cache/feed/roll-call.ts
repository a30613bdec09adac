/** Who else follows this database, as told by views that any role can read and none can forge. */
import { APPLICATION_NAME, type Line } from './line.ts';

export interface RollCall {
  /** The process id of the line of the instance that decodes. */
  readonly decoder: number | undefined;
  /** Why this instance cannot decode, if the server's settings or the role tell. */
  readonly obstacle: string | undefined;
}

/** A slot is named for its owner's line. */
export const SLOT_PREFIX = 'pgweir_';

// Any role can take the election's lock or an application name, but only one trusted with replication can make a slot.
// Under a `*` the server would take the decoder for a synchronous standby, and its replies for durable copies.
const ROLL_CALL: string = `
  WITH backend AS MATERIALIZED (
    SELECT pid, usesysid, application_name FROM pg_stat_get_activity(NULL)
    WHERE datid = (SELECT oid FROM pg_database WHERE datname = current_database()))
  SELECT
    (SELECT string_agg(pid::text, ' ') FROM backend WHERE application_name = '${APPLICATION_NAME}'),
    (SELECT min(line.pid) FROM pg_get_replication_slots() slot
      JOIN backend sender ON sender.pid = slot.active_pid
      JOIN backend line ON slot.slot_name = '${SLOT_PREFIX}' || line.pid AND line.usesysid = sender.usesysid
      WHERE slot.temporary AND slot.plugin = 'test_decoding'),
    CASE
      WHEN current_setting('wal_level') <> 'logical' THEN 'wal_level is not logical'
      WHEN strpos(current_setting('synchronous_standby_names'), '*') > 0 THEN 'synchronous_standby_names has a *'
      WHEN NOT EXISTS (SELECT FROM pg_roles WHERE rolname = session_user AND (rolreplication OR rolsuper)
        OR rolname = 'rds_replication' AND pg_has_role(oid, 'USAGE'))
        THEN 'role ' || session_user || ' lacks REPLICATION'
    END`;

/** Which instances may still owe news of a write. */
export class Roster {
  private readonly members: Map<number, 'present' | 'leaving'> = new Map();

  constructor(
    private readonly line: Line,
    /** An instance has gone without a goodbye, so perhaps between a commit and its message. */
    private readonly onVanished: () => void,
  ) {}

  async prepare(): Promise<void> {
    await this.line.ask(`PREPARE roll_call AS ${ROLL_CALL}`);
  }

  /** A greeting shows an instance that might come and go between two calls. */
  hear(pid: number, kind: 'hello' | 'bye'): void {
    this.members.set(pid, kind === 'hello' ? 'present' : 'leaving');
  }

  async call(): Promise<RollCall> {
    const expected = [...this.members.keys()];
    const [[pids, decoder, obstacle] = []] = await this.line.ask('EXECUTE roll_call');
    const present = new Set(pids?.split(' ').map(Number));
    for (const pid of present) if (!this.members.has(pid)) this.members.set(pid, 'present');
    for (const pid of expected) {
      if (present.has(pid)) continue;
      if (this.members.get(pid) === 'present') this.onVanished();
      this.members.delete(pid);
    }
    return { decoder: decoder ? Number(decoder) : undefined, obstacle: obstacle ?? undefined };
  }
}
