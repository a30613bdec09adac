import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import { msg } from './messages.ts';

const md5 = (data: Buffer | string) => createHash('md5').update(data).digest('hex');
const hmac = (key: Buffer, text: string) => createHmac('sha256', key).update(text).digest();

/** Gives a function from the body of each Authentication message to the client's answer, if one is due. */
export function passwordResponder(user: string, password: string) {
  const clientFirst = `n=,r=${randomBytes(18).toString('base64')}`;
  let serverSignature = '';

  function prove(serverFirst: string) {
    const { r, s, i } = Object.fromEntries(serverFirst.split(',').map((part) => [part[0], part.slice(2)]));
    const salted = pbkdf2Sync(password, Buffer.from(s, 'base64'), Number(i), 32, 'sha256');
    const clientKey = hmac(salted, 'Client Key');
    const unproved = `c=biws,r=${r}`;
    const exchange = [clientFirst, serverFirst, unproved].join(',');
    const signature = hmac(createHash('sha256').update(clientKey).digest(), exchange);
    const proof = Buffer.from(clientKey.map((byte, at) => byte ^ signature.readUInt8(at)));
    serverSignature = hmac(hmac(salted, 'Server Key'), exchange).toString('base64');
    return `${unproved},p=${proof.toString('base64')}`;
  }

  return (request: Buffer): Buffer | undefined => {
    const code = request.readInt32BE(0);
    const data = request.subarray(4);
    switch (code) {
      case 0:
        return undefined;
      case 3:
        return msg.password(password);
      case 5:
        return msg.password(`md5${md5(Buffer.concat([Buffer.from(md5(password + user)), data]))}`);
      case 10:
        return msg.saslInitialResponse('SCRAM-SHA-256', `n,,${clientFirst}`);
      case 11:
        return msg.saslResponse(prove(data.toString()));
      case 12:
        if (data.toString() !== `v=${serverSignature}`) throw new Error('the server signature is wrong');
        return undefined;
      default:
        throw new Error(`unsupported authentication request ${code}`);
    }
  };
}
