/** The PROXY protocol, with which a load balancer names the client behind it. */

import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { ProtocolError } from './reader.ts';

export interface ProxyHeader {
  /** How many bytes the header takes. The client's own follow. */
  readonly length: number;
  /** Undefined when the balancer names no TCP client, as in a health check. */
  readonly source: { readonly address: string; readonly port: number } | undefined;
}

const V1_SIGNATURE = Buffer.from('PROXY ');
const V1_MAX_BYTES = 107;
const V1_ADDRESSES = /^PROXY TCP([46]) ([\da-fA-F.:]+) ([\da-fA-F.:]+) (\d{1,5}) (\d{1,5})$/;

const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_FIXED_BYTES = 16;
/** Leaves room for the extensions that cloud balancers add. */
const V2_MAX_BYTES = 4096;
const V2_LOCAL = 0x20;
const V2_PROXY = 0x21;
const V2_UNSPECIFIED = 0x00;
const V2_TCP4 = 0x11;
const V2_TCP6 = 0x21;
const V2_UNIX = 0x31;

/** Gives undefined until the header is whole, and throws ProtocolError as soon as the bytes cannot be one. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (mayStartWith(bytes, V1_SIGNATURE)) return parseText(bytes);
  if (mayStartWith(bytes, V2_SIGNATURE)) return parseBinary(bytes);
  throw new ProtocolError('expected a PROXY protocol header');
}

function mayStartWith(bytes: Buffer, signature: Buffer): boolean {
  return bytes.subarray(0, signature.length).equals(signature.subarray(0, bytes.length));
}

function parseText(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_MAX_BYTES).indexOf('\r\n');
  if (end < 0) {
    if (bytes.length >= V1_MAX_BYTES) throw invalid('too long');
    return undefined;
  }
  const line = bytes.toString('latin1', 0, end);
  const length = end + 2;
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { length, source: undefined };
  const [, family, address = '', destination = '', port, destinationPort] = V1_ADDRESSES.exec(line) ?? [];
  if (isIP(address) !== Number(family) || isIP(destination) !== Number(family)) throw invalid('bad addresses');
  if (Math.max(Number(port), Number(destinationPort)) > 0xffff) throw invalid('bad port');
  return { length, source: { address, port: Number(port) } };
}

function parseBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED_BYTES) return undefined;
  const command = bytes[12];
  const family = bytes[13];
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14);
  if (command !== V2_LOCAL && command !== V2_PROXY) throw invalid('unknown version or command');
  if (length > V2_MAX_BYTES) throw invalid('too long');
  if (bytes.length < length) return undefined;
  if (command === V2_LOCAL || family === V2_UNSPECIFIED || family === V2_UNIX) return { length, source: undefined };
  if (family !== V2_TCP4 && family !== V2_TCP6) throw invalid('not a TCP connection');

  const addressBytes = family === V2_TCP4 ? 4 : 16;
  const portAt = V2_FIXED_BYTES + 2 * addressBytes;
  if (length < portAt + 4) throw invalid('too short for its addresses');
  const address = ipaddr.fromByteArray([...bytes.subarray(V2_FIXED_BYTES, V2_FIXED_BYTES + addressBytes)]).toString();
  return { length, source: { address, port: bytes.readUInt16BE(portAt) } };
}

function invalid(why: string): ProtocolError {
  return new ProtocolError(`invalid PROXY protocol header: ${why}`);
}
