/** A miss, on its way to the shared tier or to a server. */

import { mentionsTime } from '../../cache/policy.ts';
import type { Fill, Read } from '../../cache/result-cache.ts';
import type { SharedRead } from '../../cache/shared/tier.ts';
import { Effect } from '../../catalog/effects.ts';
import type { Node } from '../../router/node.ts';
import { definitionKey } from '../../sql/comments.ts';
import type { SessionContext } from '../context.ts';
import { requestKey, searchedIn, valuesIn, valuesKey } from '../read/plain.ts';
import type { Request } from '../read/request.ts';

/** Counts the miss, and gives the fill for its answer, or else why that is not to be stored. */
export function beginFill(
  session: SessionContext,
  request: Request,
  read: Read,
  replica: Node | undefined,
): Fill | string {
  const { service, client, profile } = session;
  const { store, settings } = service;
  const { shape } = request;
  // An entry that is good for others was passed over, and will do for this client too once the feed is proved.
  if (store.feed?.mode === 'wal' && store.cache.peek(read, client.activeAt) !== undefined) store.feed.hurry();
  const vetted = shape.hints.cache !== 'force' && store.cache.wouldStore(shape);
  if (vetted && valuesIn(client.link.inbox, request).some(mentionsTime)) return 'depends on the time';
  if (profile.dryRun || settings.result_cache_verify > 0) store.checker.figures.add(shape, 'misses');
  const fill = store.cache.miss(
    read,
    searchedIn(client, request),
    client.activeAt,
    shape.hints.cacheTtlMs ?? settings.result_cache_ttl,
    settings.result_cache_max_entry,
  );
  if (fill === undefined) return 'its results have not been asked for twice';
  const shared = store.shared?.live && !profile.dryRun ? sharedRead(session, request, read) : undefined;
  if (shared !== undefined) store.shared?.offer(shared, fill);
  if (replica !== undefined) fill.stamp = Math.min(fill.stamp, replica.caughtUpTo);
  return fill;
}

/** Resolves when the local cache is to be asked again. Undefined if memcached is not asked. */
export function askShared(session: SessionContext, request: Request, read: Read): Promise<void> | undefined {
  const shared = sharedRead(session, request, read);
  return shared && session.service.store.shared?.lookUp(shared);
}

function sharedRead(session: SessionContext, request: Request, read: Read): SharedRead | undefined {
  const { settings } = session.service;
  // Only a comment gets such a read cached. It may be of a foreign table, whose writes leave no trace in the WAL.
  if (read.effects.flags & (Effect.NeedsPrimary | Effect.ReadsAnything)) return undefined;
  const parts = requestParts(session, request);
  if (parts === undefined) return undefined;
  return {
    read,
    searched: searchedIn(session.client, request),
    parts: [session.profile.sharedScope((read.effects.flags & Effect.ReadsSettings) !== 0), ...parts],
    ttlMs: request.shape.hints.cacheTtlMs ?? settings.result_cache_ttl,
    maxBytes: settings.result_cache_max_entry,
  };
}

/** The identity of a described statement means something only in this process, so what it stands for is spelled out. */
function requestParts({ client, analyst, lease }: SessionContext, { plain, size }: Request): string[] | undefined {
  const present = analyst.circumstances(lease);
  const key = plain && requestKey(client, size, plain, present);
  const statement = plain?.statement;
  if (plain === undefined || key === undefined) return undefined;
  if (statement?.resultType === undefined) return [key];
  const { answerKey, definition, dialect, resultType, circumstances } = statement;
  if (answerKey === undefined || circumstances?.key !== present?.key) return undefined;
  return [definitionKey(definition, 0, definition.length, dialect), resultType, valuesKey(client.link.inbox, plain)];
}
