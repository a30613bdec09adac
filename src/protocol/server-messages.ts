/** Messages that pgweir sends as a server, and the reading of those that it receives. */
import { FromServer, HEADER_BYTES, Status } from './codes.ts';
import { Reader } from './reader.ts';
import { Writer } from './writer.ts';

export const AUTHENTICATION_OK: Buffer = new Writer().int32(0).finish(FromServer.Authentication);
export const PARSE_COMPLETE: Buffer = new Writer().finish(FromServer.ParseComplete);
export const BIND_COMPLETE: Buffer = new Writer().finish(FromServer.BindComplete);
export const CLOSE_COMPLETE: Buffer = new Writer().finish(FromServer.CloseComplete);
export const NO_DATA: Buffer = new Writer().finish(FromServer.NoData);
export const EMPTY_QUERY: Buffer = new Writer().finish(FromServer.EmptyQueryResponse);

const READY_IDLE: Buffer = new Writer().byte(Status.Idle).finish(FromServer.ReadyForQuery);
const READY_IN_TRANSACTION: Buffer = new Writer().byte(Status.InTransaction).finish(FromServer.ReadyForQuery);
const READY_FAILED: Buffer = new Writer().byte(Status.Failed).finish(FromServer.ReadyForQuery);

export function readyForQuery(status: number): Buffer {
  if (status === Status.Idle) return READY_IDLE;
  return status === Status.InTransaction ? READY_IN_TRANSACTION : READY_FAILED;
}

/** Both are byte strings. */
export function parameterStatus(name: string, value: string): Buffer {
  return new Writer().cstring(name, 'latin1').cstring(value, 'latin1').finish(FromServer.ParameterStatus);
}

/** `key` is the process id followed by the secret. */
export function backendKeyData(key: Buffer): Buffer {
  return new Writer().bytes(key).finish(FromServer.BackendKeyData);
}

export function negotiateProtocolVersion(version: number, unknownOptions: readonly string[]): Buffer {
  const writer = new Writer().int32(version).int32(unknownOptions.length);
  for (const option of unknownOptions) writer.cstring(option, 'latin1');
  return writer.finish(FromServer.NegotiateProtocolVersion);
}

export function commandComplete(tag: string): Buffer {
  return new Writer().cstring(tag).finish(FromServer.CommandComplete);
}

export type Row = (string | null)[];

/** The text columns of the DataRow at `start`. */
export function readRow(buffer: Buffer, start: number, end: number, encoding: 'utf8' | 'latin1' = 'utf8'): Row {
  const reader = new Reader(buffer, start + HEADER_BYTES, end);
  return Array.from({ length: reader.uint16() }, (): string | null => reader.value()?.toString(encoding) ?? null);
}

/** The names and types in a RowDescription body: what a client's decoding of rows depends on. */
export function rowType(body: Buffer): string {
  const reader = new Reader(body);
  let type = '';
  for (let columns = reader.uint16(); columns > 0; columns--) {
    const name = reader.cstring('latin1');
    type += `${name}\0${reader.bytes(18).toString('latin1', 6, 16)}`;
  }
  return type;
}
