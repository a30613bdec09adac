import type { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { type Message, typesOf } from './replies.ts';
import { PATIENCE_MS } from './wait.ts';

/** Either end of a connection: sends any bytes, and reads whole messages. */
export class Wire {
  /** If set, every message read is added to it. */
  transcript: Message[] | undefined;
  isClosed = false;
  private chunks: Buffer[] = [];
  private buffered = 0;
  private wake = () => {};

  constructor(readonly socket: Socket) {
    socket.setNoDelay(true);
    socket.on('data', (chunk: Buffer) => {
      this.chunks.push(chunk);
      this.buffered += chunk.length;
      this.wake();
    });
    // A reset shows as the connection closing.
    socket.on('error', () => {});
    socket.on('close', () => {
      this.isClosed = true;
      this.wake();
    });
  }

  /** Sends the parts in one write. */
  send(...parts: (Buffer | string)[]) {
    this.socket.write(Buffer.concat(parts.map((part) => Buffer.from(part))));
  }

  /** Sends `bytes` in writes of the given sizes, repeating the list as needed. */
  sendSplit(bytes: Buffer, sizes: number[]) {
    return writeSplit(this.socket, bytes, sizes);
  }

  /** For what has no frame, such as the answer to SSLRequest. */
  async readBytes(count: number): Promise<Buffer> {
    if (!(await this.fill(count))) throw new Error('the connection closed');
    return this.take(count);
  }

  /** The next message, or undefined if the connection closes first. */
  async read(): Promise<Message | undefined> {
    if (!(await this.fill(5))) return undefined;
    const size = 1 + this.peek(5).readUInt32BE(1);
    if (!(await this.fill(size))) return undefined;
    const bytes = this.take(size);
    const message = { type: bytes.toString('latin1', 0, 1), body: bytes.subarray(5) };
    this.transcript?.push(message);
    return message;
  }

  /** Reads up to and including the `count`th message whose type is one of the letters in `types`. */
  async readUntil(types: string, count = 1): Promise<Message[]> {
    const messages: Message[] = [];
    try {
      for (let seen = 0; seen < count; ) {
        const message = await this.read();
        if (!message) throw new Error('the connection closed');
        messages.push(message);
        if (types.includes(message.type)) seen++;
      }
    } catch (error) {
      const errors = messages.filter(({ type }) => type === 'E').map(({ body }) => `${body}`.replaceAll('\0', ' '));
      const got = `'${typesOf(messages).slice(-200)}' ${errors.join('; ')}`;
      throw new Error(`${(error as Error).message} while waiting for ${count} of '${types}', after ${got}`);
    }
    return messages;
  }

  /** Reads until the other end closes. */
  async readToEnd(): Promise<Message[]> {
    const messages: Message[] = [];
    for (let message = await this.read(); message; message = await this.read()) messages.push(message);
    return messages;
  }

  /** Closes the socket with no goodbye. */
  destroy() {
    this.socket.destroy();
  }

  private async fill(count: number) {
    while (this.buffered < count && !this.isClosed) {
      let timer: NodeJS.Timeout | undefined;
      const arrived = await new Promise<boolean>((resolve) => {
        timer = setTimeout(resolve, PATIENCE_MS, false).unref();
        this.wake = () => resolve(true);
      });
      clearTimeout(timer);
      if (!arrived) throw new Error(`nothing arrived for ${PATIENCE_MS} ms`);
    }
    return this.buffered >= count;
  }

  private peek(count: number) {
    if ((this.chunks[0]?.length ?? 0) < count) this.chunks = [Buffer.concat(this.chunks)];
    return this.chunks[0] ?? Buffer.alloc(0);
  }

  private take(count: number) {
    const first = this.peek(count);
    if (first.length > count) this.chunks[0] = first.subarray(count);
    else this.chunks.shift();
    this.buffered -= count;
    return first.subarray(0, count);
  }
}

/** Yields between writes, so that the reader usually gets each piece by itself. */
export async function writeSplit(socket: Socket, bytes: Buffer, sizes: number[]) {
  for (let at = 0, i = 0; at < bytes.length && !socket.destroyed; i++) {
    const size = sizes[i % sizes.length] ?? bytes.length;
    await new Promise((written) => socket.write(bytes.subarray(at, at + size), written));
    await nextTurn();
    at += size;
  }
}
