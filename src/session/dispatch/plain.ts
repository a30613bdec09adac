/** Plain requests, which can be answered without the client having a backend of its own. */

import { copyOf } from '../../protocol/buffers.ts';
import { FromClient, HEADER_BYTES, Target } from '../../protocol/codes.ts';
import type { ClientError } from '../../protocol/errors.ts';
import { endOfString, Reader } from '../../protocol/reader.ts';
import { BIND_COMPLETE, CLOSE_COMPLETE, NO_DATA, PARSE_COMPLETE } from '../../protocol/server-messages.ts';
import { observe } from '../observe.ts';
import type { Session } from '../session.ts';
import { Prepared } from '../state/prepared.ts';
import type { Plain, Request } from './request.ts';

/** The request as a byte string, in which a statement stands for its definition and not for its name. */
export function requestKey({ client, analyst, lease }: Session, { size }: Request, plain: Plain): string | undefined {
  const { buffer, start } = client.link.inbox;
  const { statement } = plain;
  if (statement === undefined) return buffer.toString('latin1', start, start + size);
  const values = endOfString(buffer, start + plain.bindAt + HEADER_BYTES + 1, start + size);
  const rest = buffer.toString('latin1', values, start + size);
  if (statement.resultType !== undefined) return `${statement.identity}${rest}`;
  const alike = statement.circumstances !== undefined && statement.circumstances === analyst.circumstances(lease);
  return alike && !statement.fromSql ? `\0${statement.definition.toString('latin1')}${rest}` : undefined;
}

/** The parameter values of the Bind at `start`. They are views into `buffer`. */
export function boundValues(buffer: Buffer, start: number, end: number): (Buffer | null)[] {
  const values: (Buffer | null)[] = [];
  try {
    const reader = new Reader(buffer, start + HEADER_BYTES, end);
    reader.cstring();
    reader.cstring();
    reader.bytes(reader.uint16() * 2);
    for (let count = reader.uint16(); count > 0; count--) values.push(reader.value());
  } catch {
    // What could be read is used; the server is the judge of the rest.
  }
  return values;
}

/**
 * Ends a request whose replies have been written: it leaves the inbox, and does to the unnamed statement what it would
 * have done on a server. `got` says how far it came.
 */
export function finishPlain(
  session: Session,
  request: Request,
  plain: Plain,
  got: 'nowhere' | 'parsed' | 'through',
): void {
  const { client, state, service } = session;
  const { inbox } = client.link;
  if (plain.bindAt < 0 || (plain.closes && got === 'through') || (plain.parseAt >= 0 && got === 'nowhere')) {
    state.statements.set('', undefined);
  } else if (plain.parseAt >= 0) {
    const [textAt, end] = [inbox.start + HEADER_BYTES + 1, inbox.start + inbox.sizeAt(inbox.start)];
    const textLength = endOfString(inbox.buffer, textAt, end) - textAt;
    const circumstances = session.analyst.circumstances(session.lease);
    state.statements.set(
      '',
      new Prepared(copyOf(inbox.buffer, textAt, end), textLength, request.shape, client.dialect, circumstances),
    );
  }
  inbox.start += request.size;
  service.stats.bytesReceived += request.size;
  service.stats.queries++;
  if (session.lease === undefined && state.opening === undefined) service.stats.transactions++;
  session.dispatcher.endTrip();
  client.ready(session.status);
}

/** Whether the request asks for a description that only a server can give. */
export function describesStatement({ client }: Session, { size }: Request): boolean {
  const { inbox } = client.link;
  for (let at = inbox.start; at < inbox.start + size; at += inbox.sizeAt(at)) {
    if (inbox.buffer[at] === FromClient.Describe && inbox.buffer[at + HEADER_BYTES] === Target.Statement) return true;
  }
  return false;
}

/** Answers as a server would for a statement with no rows; `completion` is its CommandComplete. */
export function answerCommand(session: Session, request: Request, plain: Plain, completion: Buffer): void {
  const { link } = session.client;
  const { inbox } = link;
  const replies: Partial<Record<number, Buffer>> = {
    [FromClient.Parse]: PARSE_COMPLETE,
    [FromClient.Bind]: BIND_COMPLETE,
    [FromClient.Describe]: NO_DATA,
    [FromClient.Close]: CLOSE_COMPLETE,
    [FromClient.Execute]: completion,
    [FromClient.Query]: completion,
  };
  for (let at = inbox.start; at < inbox.start + request.size; at += inbox.sizeAt(at)) {
    const reply = replies[inbox.buffer[at] as number];
    if (reply !== undefined) link.write(reply);
  }
  observe(session, request.shape, 0, 'pgweir', false);
  finishPlain(session, request, plain, 'through');
}

/** Answers as a server would for a statement that fails when it is planned. */
export function answerError(session: Session, request: Request, plain: Plain, error: ClientError): void {
  const { client, state } = session;
  if (plain.parseAt >= 0) client.link.write(PARSE_COMPLETE);
  client.link.write(error.encode('ERROR'));
  state.failOpening();
  observe(session, request.shape, 0, 'pgweir', false);
  finishPlain(session, request, plain, 'parsed');
}
