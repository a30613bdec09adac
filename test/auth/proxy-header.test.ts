import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { type ProxyHeader, parseProxyHeader } from '../../src/protocol/proxy-header.ts';
import { ProtocolError } from '../../src/protocol/reader.ts';

const v1 = (rest: string): Buffer => Buffer.from(`PROXY ${rest}\r\n`);
const v2 = (hex: string): Buffer => Buffer.from(`0d0a0d0a000d0a515549540a${hex.replaceAll(' ', '')}`, 'hex');

const IPV4 = { address: '192.0.2.1', port: 50000 };
const IPV6 = { address: '2001:db8::1', port: 50000 };
const ADDRESSES4 = 'c0000201 c0000202 c350 1920';
const ADDRESSES6 = `20010db8${'0'.repeat(23)}1 ${'0'.repeat(31)}1 c350 1920`;

const VALID: [string, Buffer, ProxyHeader['source']][] = [
  ['v1 over IPv4', v1('TCP4 192.0.2.1 192.0.2.2 50000 6432'), IPV4],
  ['v1 over IPv6', v1('TCP6 2001:db8::1 ::1 50000 6432'), IPV6],
  ['v1 with no client', v1('UNKNOWN'), undefined],
  ['v2 over IPv4', v2(`21 11 000c ${ADDRESSES4}`), IPV4],
  ['v2 over IPv6', v2(`21 21 0024 ${ADDRESSES6}`), IPV6],
  ['v2 with an extension', v2(`21 11 0010 ${ADDRESSES4} 04 0001 00`), IPV4],
  ['a v2 health check', v2(`20 11 000c ${ADDRESSES4}`), undefined],
  ['v2 with no family', v2('21 00 0000'), undefined],
];

describe('a PROXY header', () => {
  it.each(VALID)('is read for %s, once it is whole', (_name, header, source) => {
    for (let end = 0; end < header.length; end++) expect(parseProxyHeader(header.subarray(0, end))).toBeUndefined();
    expect(parseProxyHeader(Buffer.concat([header, Buffer.from('next\r\n')]))).toEqual({
      length: header.length,
      source,
    });
  });

  it.each<[string, Buffer]>([
    ['a startup packet, at its first byte', Buffer.of(0)],
    ['an HTTP request', Buffer.from('POST')],
    ['a line that never ends', Buffer.from('PROXY '.padEnd(107, 'x'))],
    ['an address of the wrong family', v1('TCP4 ::1 ::1 1 2')],
    ['a host name', v1('TCP4 example.com 192.0.2.2 1 2')],
    ['a port out of range', v1('TCP4 192.0.2.1 192.0.2.2 65536 2')],
    ['a missing port', v1('TCP4 192.0.2.1 192.0.2.2 1')],
    ['version 3', v2('31 11 0000')],
    ['UDP', v2(`21 12 000c ${ADDRESSES4}`)],
    ['a length too short for the addresses', v2(`21 11 0004 ${ADDRESSES4}`)],
    ['an absurd length', v2('21 11 ffff')],
  ])('is refused for %s', (_name, bytes) => {
    expect(() => parseProxyHeader(bytes)).toThrow(ProtocolError);
  });

  it('is read within its bytes, awaited or refused, whatever the damage', () => {
    const headers = fc.constantFrom(...VALID.map(([, header]) => header));
    const property = fc.property(headers, fc.nat(), fc.uint8Array({ maxLength: 4 }), (header, at, junk) => {
      const bytes = Buffer.from(header);
      Buffer.from(junk).copy(bytes, at % bytes.length);
      try {
        expect(parseProxyHeader(bytes)?.length ?? 0).toBeLessThanOrEqual(bytes.length);
      } catch (error) {
        expect(error).toBeInstanceOf(ProtocolError);
      }
    });
    fc.assert(property, { seed: 107, numRuns: 5000 });
  });
});
