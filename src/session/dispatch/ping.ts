/** The empty query that drivers and their pools send to see whether a connection still works. */
import { FromClient, HEADER_BYTES } from '../../protocol/codes.ts';
import { EMPTY_QUERY } from '../../protocol/server-messages.ts';
import type { Session } from '../session.ts';

const LONGEST = 64;
/** Semicolons and at most one comment, in characters that every encoding has. */
const PING = /^[ ;]*(--[\w ]*|\/\*[\w ]*\*\/[ ;]*)?\0$/;

/**
 * Answers a ping at the head of the inbox. The server must if there is no sign of it, or if the client has had no answer
 * yet: a monitor that logs in to send one is asking about the server.
 */
export function answerPing(session: Session): boolean {
  const { client, state, service } = session;
  const { inbox } = client.link;
  const { buffer, start } = inbox;
  const size = inbox.sizeAt(start);
  const startsWithLetter = (buffer[start + HEADER_BYTES] ?? 0) > 0x40;
  if (startsWithLetter || buffer[start] !== FromClient.Query || size > LONGEST || size > inbox.available) return false;
  if (!client.served || !state.portable || state.opening !== undefined || state.subscription !== undefined)
    return false;
  const { backends, paused } = service.primary;
  if (backends.size === 0 || paused || !PING.test(buffer.toString('latin1', start + HEADER_BYTES, start + size)))
    return false;

  inbox.start += size;
  state.statements.set('', undefined);
  service.stats.queries++;
  service.stats.transactions++;
  session.dispatcher.endTrip();
  client.link.write(EMPTY_QUERY);
  client.ready(session.status);
  return true;
}
