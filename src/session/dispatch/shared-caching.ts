/** The shared tier's part in a miss of the local cache. */
import type { Fill, Read } from '../../cache/result-cache.ts';
import type { SharedRead } from '../../cache/shared/tier.ts';
import { Effect } from '../../catalog/effects.ts';
import type { Session } from '../session.ts';
import { requestKey } from './plain.ts';
import type { Request } from './request.ts';

/** True if the session now waits for memcached, after which the local cache is to be asked again. Once for a request. */
export function awaitShared(session: Session, request: Request, read: Read): boolean {
  const { dispatcher, profile } = session;
  const { shared, feed, cache } = session.service.store;
  if (!shared?.live || dispatcher.trip?.askedShared || !cache.wouldStore(read.shape)) return false;
  if (profile.consistency === 'global' && feed?.mode !== 'wal') return false;
  const wanted = sharedRead(session, request, read);
  const done = wanted && shared.lookUp(wanted);
  if (done === undefined) return false;
  dispatcher.beginTrip().askedShared = true;
  session.perform(done);
  return true;
}

export function offerShared(session: Session, request: Request, fill: Fill): void {
  const { shared } = session.service.store;
  const wanted = shared?.live ? sharedRead(session, request, fill.read) : undefined;
  if (wanted !== undefined) shared?.offer(wanted, fill);
}

function sharedRead(session: Session, request: Request, read: Read): SharedRead | undefined {
  const { settings } = session.service;
  // Only a comment gets such a read cached. It may be of a foreign table, whose writes leave no trace in the WAL.
  if (read.effects.flags & (Effect.NeedsPrimary | Effect.ReadsAnything)) return undefined;
  const parts = requestParts(session, request);
  if (parts === undefined) return undefined;
  return {
    read,
    parts: [session.profile.sharedScope((read.effects.flags & Effect.ReadsSettings) !== 0), ...parts],
    ttlMs: request.shape.hints.cacheTtlMs ?? settings.result_cache_ttl,
    maxBytes: settings.result_cache_max_entry,
  };
}

/** The identity of a described statement means something only in this process, so what it stands for is spelled out. */
function requestParts(session: Session, request: Request): string[] | undefined {
  const { plain } = request;
  const key = plain && requestKey(session, request, plain);
  const statement = plain?.statement;
  if (key === undefined) return undefined;
  if (statement?.resultType === undefined) return [key];
  const { identity, definition, resultType, circumstances } = statement;
  const alike = circumstances?.key === session.analyst.circumstances(session.lease)?.key;
  if (typeof identity !== 'string' || !alike) return undefined;
  return [definition.toString('latin1'), resultType, key.slice(identity.length)];
}
