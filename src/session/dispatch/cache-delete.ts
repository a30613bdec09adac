import { HEADER_BYTES } from '../../protocol/codes.ts';
import { refusals } from '../../protocol/refusals.ts';
import { commandComplete } from '../../protocol/server-messages.ts';
import { fromByteString } from '../../protocol/startup.ts';
import type { Session } from '../session.ts';
import { answerCommand } from './plain.ts';
import type { Request } from './request.ts';

const COMMAND = /^\s*pgpool\s+set\s+cache\s+delete\s+'((?:[^']|'')*)'\s*;?\s*$/i;
const SET: Buffer = commandComplete('SET');

/** Pgpool-II's `PGPOOL SET CACHE DELETE 'text'`, as a simple query. False if the request is something else. */
export function deleteFromCache(session: Session, request: Request): boolean {
  const { plain, shape, size } = request;
  if (plain === undefined || plain.bindAt >= 0 || !shape.text.startsWith('pgpool set')) return false;
  const { link } = session.client;
  const { buffer, start } = link.inbox;
  const text = COMMAND.exec(buffer.toString('latin1', start + HEADER_BYTES, start + size - 1))?.[1]?.replaceAll(
    "''",
    "'",
  );
  if (text === undefined) return false;
  const { store } = session.service;
  // Only what this client could have been given: another role's entries are not its business.
  const scopes = [session.profile.scope(false), session.profile.scope(true)];
  const isOfText = (key: string, scope: string): boolean =>
    key.startsWith(scope) &&
    [`${text}\0`, `\0${text}\0`].some((body): boolean => key.startsWith(body, scope.length + HEADER_BYTES));
  const removed =
    text === '' ? 0 : store.cache.flush(store, (key): boolean => scopes.some((scope): boolean => isOfText(key, scope)));
  const outcome = removed > 0 ? 'query cache deleted. query' : 'query cache does not exist for query';
  link.write(refusals.notice(`${outcome}: "${fromByteString(text)}"`).encode('NOTICE'));
  answerCommand(session, request, plain, SET);
  return true;
}
