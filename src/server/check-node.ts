/** What `pgweir check --connect` says of one node. */
import { ask } from '../pool/ask.ts';
import type { Backend } from '../pool/backend.ts';
import { ServerError } from '../protocol/errors.ts';
import { takeReading } from '../router/reading.ts';

const FACTS = `SELECT current_user, pg_catalog.current_setting('wal_level'), rolreplication OR rolsuper,
  (SELECT pg_catalog.current_setting('max_replication_slots')::int - pg_catalog.count(*)
    FROM pg_catalog.pg_replication_slots),
  pg_catalog.has_table_privilege('pg_catalog.pg_authid', 'SELECT')
  FROM pg_catalog.pg_roles WHERE rolname = current_user`;

export interface NodeReport {
  readonly summary: string;
  /** Each names a feature, and says whether the node and the role allow it. */
  readonly features: readonly string[];
  /** A primary shares this with its standbys. Undefined if the node does not tell. */
  readonly system: string | undefined;
}

export async function examine(backend: Backend): Promise<NodeReport> {
  const { standby, wal } = await takeReading(backend);
  const [[role, walLevel, replicates, freeSlots, readsSecrets] = []] = await ask(backend, FACTS);
  const version = backend.login.reported.get('server_version');
  const transport = backend.link.tls?.getProtocol() ?? 'no TLS';
  const features = [verdict('read routing', wal instanceof ServerError && wal.message)];
  if (!standby) {
    features.push(
      verdict(
        'result_cache_follow = wal',
        walLevel !== 'logical' && `wal_level is ${walLevel}, not logical`,
        replicates !== 't' && `${role} lacks REPLICATION`,
        Number(freeSlots) <= 0 && 'no replication slot is free',
      ),
      verdict('the default auth_query', readsSecrets !== 't' && `${role} may not read pg_authid`),
    );
  }
  return {
    summary: `${standby ? 'replica' : 'primary'}, PostgreSQL ${version}, as ${role}, ${transport}`,
    features,
    system: wal instanceof ServerError ? undefined : wal.server.system,
  };
}

function verdict(feature: string, ...obstacles: (string | false)[]): string {
  const found = obstacles.filter((obstacle): boolean => obstacle !== false);
  return `${feature}: ${found.length === 0 ? 'yes' : `no (${found.join('; ')})`}`;
}
