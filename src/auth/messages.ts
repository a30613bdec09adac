import type { Channel } from '../protocol/channel.ts';
import { FromClient, FromServer, HEADER_BYTES } from '../protocol/codes.ts';
import { violation } from './auth-error.ts';

/** The first word of an Authentication message. */
export const Request = { Ok: 0, Cleartext: 3, Md5: 5, Sasl: 10, SaslContinue: 11, SaslFinal: 12 } as const;

/** PostgreSQL's own cap. Cloud tokens that serve as passwords run to kilobytes. */
export const MAX_PASSWORD_BYTES = 65_535;
export const MAX_SASL_BYTES = 2048;

/** An Authentication message. `data` is a byte string. */
export function authenticationRequest(request: number, data = ''): Buffer {
  const message = Buffer.allocUnsafe(HEADER_BYTES + 4 + data.length);
  message[0] = FromServer.Authentication;
  message.writeInt32BE(message.length - 1, 1);
  message.writeInt32BE(request, HEADER_BYTES);
  message.write(data, HEADER_BYTES + 4, 'latin1');
  return message;
}

/** The body of the client's answer to an Authentication message. */
export async function readResponse(channel: Channel, maxBytes: number): Promise<Buffer> {
  const { type, body } = await channel.read(maxBytes);
  if (type !== FromClient.Password) throw violation(`expected password response, got message type ${type}`);
  return body;
}
