import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { type Duplex, PassThrough, type Readable, type Writable } from 'node:stream';
import { onTestFinished } from 'vitest';
import type { Channel, Message } from '../../src/protocol/channel.ts';
import { ProtocolError } from '../../src/protocol/reader.ts';

export interface TestChannel extends Channel {
  /** Every message read so far. */
  readonly received: Message[];
  close(): void;
}

export function channelOver(input: Readable, output: Writable = input as Duplex): TestChannel {
  const chunks: AsyncIterator<Buffer> = input[Symbol.asyncIterator]();
  let pending = Buffer.alloc(0);
  const take = async (count: number): Promise<Buffer> => {
    while (pending.length < count) {
      const { done, value } = await chunks.next();
      if (done) throw new Error('closed');
      pending = Buffer.concat([pending, value]);
    }
    const bytes = pending.subarray(0, count);
    pending = pending.subarray(count);
    return bytes;
  };
  const received: Message[] = [];
  return {
    received,
    async read(maxBytes: number): Promise<Message> {
      const header = await take(5);
      const length = header.readInt32BE(1) - 4;
      if (length > maxBytes) throw new ProtocolError('too long');
      const message = { type: header.readUInt8(0), body: await take(length) };
      received.push(message);
      return message;
    },
    write: (bytes: Buffer): void => void output.write(bytes),
    close: (): void => void output.end(),
  };
}

/** Two channels joined in memory. */
export function channelPair(): [TestChannel, TestChannel] {
  const there = new PassThrough();
  const back = new PassThrough();
  return [channelOver(back, there), channelOver(there, back)];
}

/** The connecting and the accepted end of a loopback connection, or of a Unix socket at `path`. */
export async function socketPair(path?: string): Promise<[Socket, Socket]> {
  const server = createServer().listen(path ? { path } : { host: '127.0.0.1', port: 0 });
  await once(server, 'listening');
  const near = path ? connect(path) : connect((server.address() as AddressInfo).port, '127.0.0.1');
  const [[far]] = await Promise.all([once(server, 'connection'), once(near, 'connect')]);
  server.close();
  const pair: [Socket, Socket] = [near, far];
  for (const socket of pair) {
    socket.on('error', () => undefined);
    onTestFinished(() => void socket.destroy());
  }
  return pair;
}
