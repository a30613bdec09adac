import { once } from 'node:events';
import { Duplex } from 'node:stream';
import { connect, TLSSocket } from 'node:tls';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Link } from '../../src/protocol/link.ts';
import { makeCertificate } from '../auth/certificates.ts';
import { socketPair } from '../auth/channels.ts';

const { cert, key } = await makeCertificate('site', { altNames: ['localhost'] });
const ALERT_RECORD = 21;

/** The peer never closes. It speaks TLS 1.2, where the type of a record is not encrypted. */
async function secureLink() {
  const [peer, accepted] = await socketPair();
  peer.allowHalfOpen = true;
  const wire = new Duplex({ read() {}, write: (chunk, _encoding, done) => void peer.write(chunk, done) });
  const feed = (chunk: Buffer) => wire.push(chunk);
  peer.on('data', feed);
  const client = connect({ socket: wire, ca: cert, servername: 'localhost', maxVersion: 'TLSv1.2' });
  const link = Link.accept(accepted);
  onTestFinished(() => link.destroy());
  const started = link.startTls(async (socket) => {
    const tls = new TLSSocket(socket, { isServer: true, cert, key });
    await once(tls, 'secure');
    return tls;
  });
  await Promise.all([started, once(client, 'secureConnect')]);
  peer.off('data', feed).pause();
  return { link, peer };
}

test('a TLS link ends with close_notify, and does not wait for the peer to close', async () => {
  const { link, peer } = await secureLink();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  link.close();
  await once(link.socket, 'close');
  expect(Buffer.concat(await peer.toArray())[0]).toBe(ALERT_RECORD);
  link.close();
  expect(vi.getTimerCount()).toBe(0);
});

test('a TLS link whose peer never reads is closed in the end', async () => {
  const { link } = await secureLink();
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  link.write(Buffer.alloc(32 * 1024 * 1024));
  link.close();
  await new Promise(setImmediate);
  expect(link.socket.destroyed).toBe(false);
  vi.runAllTimers();
  await once(link.socket, 'close');
  expect(link.closed).toBe(true);
});
