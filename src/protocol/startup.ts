import { ProtocolError, Reader } from './reader.ts';
import { refusals } from './refusals.ts';
import { Writer } from './writer.ts';

const VERSION_3_0: number = 3 << 16;
export const VERSION_3_2: number = VERSION_3_0 + 2;

const CANCEL_CODE = 80877102;
const SSL_CODE = 80877103;
const GSS_CODE = 80877104;
const MAX_STARTUP_BYTES = 10_004;
const MAX_CANCEL_KEY_BYTES = 4 + 256;

export const SSL_REQUEST: Buffer = new Writer().int32(SSL_CODE).finish();

/** The first byte of a TLS handshake; no startup packet is long enough to begin with it. */
export const TLS_HANDSHAKE = 0x16;

export interface StartupMessage {
  readonly kind: 'startup';
  /** What the client asked for, which may be newer than any that exists. */
  readonly version: number;
  /** Byte strings, in the client's order. */
  readonly parameters: ReadonlyMap<string, string>;
  /** Names that begin with `_pq_.`. None is supported. */
  readonly protocolOptions: readonly string[];
}

export type StartupPacket =
  StartupMessage | { readonly kind: 'ssl' | 'gss' } | { readonly kind: 'cancel'; readonly key: Buffer };

/** The packet's size, from its first four bytes. The error says what else they look like. */
export function startupSize(head: Buffer): number {
  const size = head.readUInt32BE(0);
  if (size >= 8 && size <= MAX_STARTUP_BYTES) return size;
  const text = head.toString('latin1', 0, 4);
  if (/^(GET |POST|PUT |HEAD|OPTI|DELE|PATC|CONN|TRAC|PRI )/.test(text)) throw stranger('an HTTP request');
  if (text === 'SSH-') throw stranger('an SSH client');
  if (text === 'PROX' || text === '\r\n\r\n') throw stranger('a PROXY header from an address that is not listed');
  if (head[0] === TLS_HANDSHAKE) throw stranger('a TLS handshake where none is expected');
  throw new StrangerError(`invalid length of startup packet: ${size}`);
}

/** The peer does not speak PostgreSQL, so it is closed without an answer. */
export class StrangerError extends ProtocolError {}

function stranger(what: string): StrangerError {
  return new StrangerError(`not a PostgreSQL client: this looks like ${what}`);
}

export function readStartupPacket(packet: Buffer): StartupPacket {
  const reader = new Reader(packet, 4);
  const code = reader.int32();
  if (code === SSL_CODE || code === GSS_CODE) {
    if (reader.remaining > 0) throw new ProtocolError('invalid length of encryption request');
    return { kind: code === SSL_CODE ? 'ssl' : 'gss' };
  }
  if (code === CANCEL_CODE) {
    if (reader.remaining < 8 || reader.remaining > MAX_CANCEL_KEY_BYTES) {
      throw new StrangerError('invalid length of cancel request packet');
    }
    return { kind: 'cancel', key: reader.bytes(reader.remaining) };
  }
  if (code >>> 16 !== 3) throw refusals.unsupportedProtocol(code >>> 16, code & 0xffff);
  return readStartupMessage(reader, code);
}

function readStartupMessage(reader: Reader, version: number): StartupMessage {
  const parameters = new Map<string, string>();
  const protocolOptions: string[] = [];
  const badLayout = 'invalid startup packet layout: expected terminator as last byte';
  if (reader.remaining === 0 || reader.buffer[reader.end - 1] !== 0) throw new ProtocolError(badLayout);
  while (reader.remaining > 1) {
    const name = reader.cstring('latin1');
    if (name === '' || reader.remaining === 0) throw new ProtocolError(badLayout);
    const value = reader.cstring('latin1');
    if (name.startsWith('_pq_.')) protocolOptions.push(name);
    else parameters.set(name, value);
  }
  if (reader.remaining !== 1) throw new ProtocolError(badLayout);
  return { kind: 'startup', version, parameters, protocolOptions };
}

/** `parameters` are byte strings. */
export function startupMessage(parameters: ReadonlyMap<string, string>): Buffer {
  const writer = new Writer().int32(VERSION_3_0);
  for (const [name, value] of parameters) writer.cstring(name, 'latin1').cstring(value, 'latin1');
  return writer.byte(0).finish();
}

export function cancelRequest(key: Buffer): Buffer {
  return new Writer().int32(CANCEL_CODE).bytes(key).finish();
}

/** Text as the byte string of its UTF-8 form, and back. */
export function toByteString(text: string): string {
  return Buffer.from(text).toString('latin1');
}

export function fromByteString(bytes: string): string {
  return Buffer.from(bytes, 'latin1').toString();
}
