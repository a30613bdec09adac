/** Catalog look-ups, on backends of the client's own pool. */

import type { CatalogQuery } from '../../catalog/access.ts';
import { type Effects, unknownEffects } from '../../catalog/effects.ts';
import type { NameContext } from '../../catalog/name-context.ts';
import { ask, sendAll } from '../../pool/ask.ts';
import type { Backend } from '../../pool/backend.ts';
import { withBackend } from '../../pool/borrow.ts';
import { NOBODY } from '../../pool/owed.ts';
import type { Pool } from '../../pool/pool.ts';
import { close } from '../../protocol/client-messages.ts';
import { Target } from '../../protocol/codes.ts';
import { refusals } from '../../protocol/refusals.ts';
import type { Row } from '../../protocol/server-messages.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Store } from '../service.ts';
import { runPlanned, type Transact } from './look-up-plans.ts';

export const NOT_IN_TIME = 'the catalog could not be read in time';
export const NOT_LOOKED_UP: Effects = unknownEffects(NOT_IN_TIME);

const TIMEOUT_MS = 15_000;
const MAX_WAITING_PER_POOL = 64;

const NEUTRAL: Readonly<Record<string, string>> = {
  search_path: 'pg_catalog, pg_temp',
  client_encoding: 'UTF8',
  standard_conforming_strings: 'on',
  jit: 'off',
  transform_null_equals: 'off',
  array_nulls: 'on',
  // A catalog that is small, or was when last analysed, would be scanned whole for each key.
  enable_seqscan: 'off',
  // Before PostgreSQL 18 that gives a huge cost to the scans that have no index, which would call for workers.
  max_parallel_workers_per_gather: '0',
};

/** Sets aside whatever the backend's last client chose. Its timeout goes first, as it may be too short for a SELECT. */
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY; SET LOCAL statement_timeout = ${TIMEOUT_MS};
SELECT ${Object.entries(NEUTRAL).map(([name, value]): string => `pg_catalog.set_config('${name}', '${value}', true)`)}`;

/** Look-ups that are in line for a backend, by shape and context. */
const waiting: WeakMap<Pool, Map<Shape, { context: NameContext; result: Promise<Effects> }>> = new WeakMap();

/** Runs catalog queries on a backend that is between transactions, and leaves its settings as they were. */
export function catalogQuery(backend: Backend): CatalogQuery {
  const transact: Transact = async (...texts): Promise<Row[][]> => {
    if (backend.closing) throw refusals.serverLost();
    const closes = backend.state.obsolete.splice(0).map((name): Buffer => close(Target.Statement, name));
    sendAll(backend.conversation, closes, NOBODY);
    const asked = [BEGIN, ...texts, 'COMMIT'].map((text): Promise<Row[]> => ask(backend, text));
    await Promise.allSettled(asked);
    return (await Promise.all(asked)).slice(1);
  };
  return async (sql, form): Promise<Row[]> =>
    (form && (await runPlanned(backend, form, transact))) ?? (await transact(sql))[0] ?? [];
}

/**
 * Looks up on the next backend that comes free. A client that holds one must not wait long for this, since every other
 * holder may be waiting too. Never rejects.
 */
export function lookUpInPool(pool: Pool, store: Store, shape: Shape, context: NameContext): Promise<Effects> {
  const pending = waiting.get(pool) ?? new Map();
  waiting.set(pool, pending);
  const same = pending.get(shape);
  if (same?.context === context) return same.result;
  if (same !== undefined || pending.size >= MAX_WAITING_PER_POOL) {
    return pool.hasSpare ? resolveOn(pool, store, shape, context) : Promise.resolve(NOT_LOOKED_UP);
  }
  const result = resolveOn(pool, store, shape, context).finally((): unknown => pending.delete(shape));
  pending.set(shape, { context, result });
  return result;
}

function resolveOn(pool: Pool, { catalog }: Store, shape: Shape, context: NameContext): Promise<Effects> {
  return withBackend(
    pool,
    TIMEOUT_MS,
    (backend): Promise<Effects> => catalog.resolve(shape, context, catalogQuery(backend)),
  ).catch((): Effects => NOT_LOOKED_UP);
}
