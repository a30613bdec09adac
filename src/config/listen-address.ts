import { splitAddress } from './addresses.ts';
import { type Kind, port as portNumber, refuse, text } from './kinds.ts';

/** `host:port`. With `*` or nothing for the host, it is every address, and `host` is undefined. */
export function splitListenAddress(value: string): { readonly host: string | undefined; readonly port: number } {
  const digits = /^\*?:(\d+)$/.exec(value)?.[1];
  if (digits !== undefined) return { host: undefined, port: portNumber.parse(digits) };
  const { host, port } = /^[^/@].*:\d+$/.test(value) ? splitAddress(value) : { host: undefined, port: undefined };
  return port === undefined ? refuse(value, 'host:port, such as 127.0.0.1:9127 or *:9127') : { host, port };
}

/** Empty is none. */
export const listenAddress: Kind<string> = {
  ...text,
  parse(value: string): string {
    if (value !== '') splitListenAddress(value);
    return value;
  },
};
