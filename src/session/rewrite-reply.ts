import { OWN_PREFIX } from '../pool/ask.ts';
import type { Backend } from '../pool/backend.ts';
import type { BackendState } from '../pool/backend-state.ts';
import { NO_BYTES } from '../protocol/buffers.ts';
import { FromServer, HEADER_BYTES } from '../protocol/codes.ts';
import { ServerError } from '../protocol/errors.ts';
import { int32At } from '../protocol/reader.ts';
import { refusals } from '../protocol/refusals.ts';
import type { Client } from './client.ts';
import type { CurrentRequest } from './current-request.ts';
import type { Service } from './service.ts';
import { refuteAnswers } from './state/known-answers.ts';
import type { SessionState } from './state/state.ts';
import type { Statements } from './state/statements.ts';

interface Addressee {
  readonly client: Client;
  readonly state: Readonly<SessionState>;
  readonly service: Service;
  readonly current: Readonly<CurrentRequest>;
}

const OWN_NAME: RegExp = new RegExp(`${OWN_PREFIX}\\d+`);
const QUERY_CANCELED = '57014';
export const RESULT_TYPE_CHANGED = '0A000';
/**
 * The database has shown the client another's commit, or its lock: a violated constraint, a serialization failure or
 * deadlock, a row that is locked, a name that is taken, or a refusal by a trigger or function.
 */
const CONFLICT = /^(23|40|55P03|P0|42P07|42710)/;
/** The server's routine for PL/pgSQL's RAISE, which may give any code. */
const RAISE = 'exec_stmt_raise';

/** Undefined if the message passes as it is, and NO_BYTES if the client is not to get it. `message` may be only a head. */
export function asClientSees(
  { client, state, service, current }: Addressee,
  backend: Backend,
  message: Buffer,
): Buffer | undefined {
  if (message[0] === FromServer.NotificationResponse) {
    if (state.subscription?.covers(message, 0, message.length)) return NO_BYTES;
    state.noteOrdered();
    return int32At(message, HEADER_BYTES) === backend.login.pid ? client.asOwn(message) : undefined;
  }
  const error = ServerError.at(message, 0, message.length);
  if (CONFLICT.test(error.code) || error.fields.get('R') === RAISE) state.noteOrdered();
  if (error.code === RESULT_TYPE_CHANGED) refuteAnswers(service.store.ledger);
  if (int32At(message, 1) + 1 !== message.length) return undefined;
  const { cancelled } = current.progress;
  if (error.code === QUERY_CANCELED && cancelled?.message === refusals.statementTimeout().message)
    return error.encodeWith({ M: cancelled.message });
  return error.code === '08P01' ? withClientsName(error, state.statements, backend.state) : undefined;
}

/** An error about a statement's parameters names it, and a shared one has a name of pgweir's. */
function withClientsName(error: ServerError, statements: Statements, { shared }: BackendState): Buffer | undefined {
  const text = error.fields.get('M') ?? '';
  const [serverName] = OWN_NAME.exec(text) ?? [];
  if (serverName === undefined) return undefined;
  const name = statements.nameOf(({ identity, serial }): boolean =>
    [identity, serial].some((key): boolean => shared.get(key)?.name === serverName),
  );
  return name === undefined ? undefined : error.encodeWith({ M: text.replace(serverName, (): string => name) });
}

/** Whether a CommandComplete counts no row, which may be because another's commit came first. */
export function matchedNoRow(buffer: Buffer, start: number, end: number): boolean {
  return end - start > HEADER_BYTES + 3 && buffer[end - 2] === 0x30 && buffer[end - 3] === 0x20;
}
