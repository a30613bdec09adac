/** IP addresses as the system reads them. ipaddr.js alone takes octal and hex, and refuses many interface names. */
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';

/** Drops the `%eth0` of an IPv6 address. */
export function withoutZone(address: string): string {
  return address.replace(/^([^%:]*:[^%]*)%.+/, '$1');
}

export function isIpAddress(text: string): boolean {
  return isIP(withoutZone(text)) !== 0;
}

/** Ignores a zone. Throws unless `isIpAddress`. */
export function parseIpAddress(text: string): ipaddr.IPv4 | ipaddr.IPv6 {
  if (!isIpAddress(text)) throw new Error(`"${text}" is not an IP address`);
  // ipaddr.js would read `::a.b.c.d` as `::ffff:a.b.c.d`.
  return ipaddr.parse(withoutZone(text).replace(/^::(?=\d+\.)/, '0:0:0:0:0:0:'));
}

/** The same, but the IPv4 client of a dual-stack listener gets its IPv4 address back. */
export function parseClientAddress(text: string): ipaddr.IPv4 | ipaddr.IPv6 {
  const address = parseIpAddress(text);
  return address instanceof ipaddr.IPv6 && address.isIPv4MappedAddress() ? address.toIPv4Address() : address;
}

/** A host as it is written before `:port`. */
export function bracketed(host: string): string {
  return host.includes(':') && isIpAddress(host) ? `[${host}]` : host;
}
