import { copyOf } from './buffers.ts';
import type { Channel, Message } from './channel.ts';
import { HEADER_BYTES } from './codes.ts';
import type { Link, LinkHandler } from './link.ts';
import { ProtocolError } from './reader.ts';

/** The peer went away while a message was awaited. */
export class ClosedError extends Error {}

/** Reading stops here while nobody is waiting for a message. */
const MAX_UNREAD_BYTES = 64 * 1024;

/** Drives a link with promises, until something else becomes its handler. */
export class LinkChannel implements Channel, LinkHandler {
  private wake: (() => void) | undefined = undefined;
  private failure: Error | undefined = undefined;

  constructor(readonly link: Link) {
    link.handler = this;
  }

  async read(maxBytes: number): Promise<Message> {
    const { inbox } = this.link;
    await this.need(HEADER_BYTES);
    const size = inbox.sizeAt(inbox.start);
    if (size - HEADER_BYTES > maxBytes) throw new ProtocolError(`a message of ${size} bytes is too long here`);
    await this.need(size);
    const message = this.take(size);
    return { type: message[0] as number, body: message.subarray(HEADER_BYTES) };
  }

  write(bytes: Buffer): void {
    this.link.write(bytes);
  }

  /** Waits until `count` bytes are in the inbox. */
  async need(count: number): Promise<void> {
    while (this.link.inbox.available < count) await this.change();
  }

  async connected(): Promise<void> {
    const { socket } = this.link;
    socket.once('connect', (): void => this.wake?.());
    while (socket.connecting || socket.destroyed) await this.change(false);
  }

  /** Waits for the peer's end of file. Rejects if the connection ends in any other way. */
  async closedByPeer(): Promise<void> {
    const { socket } = this.link;
    await this.need(1).catch((): void => {});
    if (!socket.readableEnded) throw new ClosedError('the peer did not close the connection in good order');
  }

  /** Waits until the peer has read what was written. */
  async drained(): Promise<void> {
    this.link.flush();
    while (this.link.congested) await this.change(false);
  }

  /** The next `count` bytes, which must have arrived. */
  take(count: number): Buffer {
    const { inbox } = this.link;
    inbox.start += count;
    return copyOf(inbox.buffer, inbox.start - count, inbox.start);
  }

  /** Makes the present and all later waits reject. */
  abort(error: Error): void {
    this.failure ??= error;
    this.wake?.();
  }

  onData(): void {
    if (this.link.inbox.available > MAX_UNREAD_BYTES) this.link.pause();
    this.wake?.();
  }

  onDrain(): void {
    this.wake?.();
  }

  onClose(error: Error | undefined): void {
    this.abort(new ClosedError(error?.message ?? 'the connection was closed', { cause: error }));
  }

  private async change(reading: boolean = true): Promise<void> {
    if (this.link.closed) this.onClose(undefined);
    if (this.failure !== undefined) throw this.failure;
    if (reading) this.link.resume();
    await new Promise<void>((resolve): void => {
      this.wake = resolve;
    });
    this.wake = undefined;
  }
}
