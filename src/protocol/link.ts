/**
 * Every plain socket reads through `onread` into one buffer, and only bytes that must wait are copied out. Writes are
 * gathered and made directly on the descriptor; what the kernel does not take goes to Node's stream, which also carries
 * TLS. Relayed bytes are copied once: for a short message that is cheaper than a view, and no reference to the read
 * buffer outlives its callback. They keep pgweir's own framer, because names and settings must pass as bytes in any
 * encoding.
 *
 * Each write wakes another process, which leaves this one's code out of the CPU's caches. So short messages wait until the
 * event loop has read all that is ready. An epoll loop through koffi is no faster than Node's, since a foreign call costs
 * about what Node's callback does.
 */

import { writeSync } from 'node:fs';
import net from 'node:net';
import type { TLSSocket } from 'node:tls';
import { ByteList, copyOf } from './buffers.ts';
import { Inbox } from './inbox.ts';
import { descriptorOf, withOnRead } from './raw-socket.ts';

/** Whoever drives a link. `onData` may throw: that ends this link, and `onClose` gets the error. */
export interface LinkHandler {
  onData(): void;
  onDrain(): void;
  onClose(error: Error | undefined): void;
}

const UNHEARD: LinkHandler = { onData: (): void => {}, onDrain: (): void => {}, onClose: (): void => {} };

const LAST_WRITE_TIMEOUT_MS = 10_000;
const readBuffer: Buffer = Buffer.allocUnsafeSlow(64 * 1024);

/** After a read this long, or with this many links to flush, writes leave at once. */
const LONG_READ_BYTES: number = 8 * 1024;
const MAX_UNFLUSHED = 32;

/** Links with bytes to send. They are flushed together. */
const unflushed: Link[] = [];
/** The running event ends with a flush, or with a plan for one. */
let flushPlanned = false;
let turnFlushPlanned = false;

function flushAll(): void {
  for (let index = 0; index < unflushed.length; index++) (unflushed[index] as Link).flush();
  while (unflushed.length > 0) unflushed.pop();
  flushPlanned = false;
}

function flushAfterTurn(): void {
  flushPlanned = false;
  if (turnFlushPlanned || unflushed.length === 0) return;
  turnFlushPlanned = true;
  setImmediate(endTurn);
}

function endTurn(): void {
  turnFlushPlanned = false;
  flushAll();
}

/** A socket with an inbox, and writes that are gathered into one system call. */
export class Link {
  readonly inbox: Inbox = new Inbox();
  handler: LinkHandler = UNHEARD;
  socket: net.Socket;
  tls: TLSSocket | undefined = undefined;
  /** The kernel has not taken all that was written. Writers stop until `onDrain`. */
  congested = false;
  closed = false;
  private readonly outbox: ByteList = new ByteList();
  /** Where plain writes go directly; -1 sends them through the stream. */
  private descriptor = -1;
  private unfinishedWrites = 0;
  private paused = false;
  private failure: Error | undefined = undefined;

  private constructor(open: (onread: net.OnReadOpts, link: Link) => net.Socket) {
    const callback = (length: number): boolean => {
      this.receive(readBuffer, length);
      return true;
    };
    this.socket = open({ buffer: readBuffer, callback }, this);
    this.watch(this.socket);
  }

  /** `accepted` must come from a server with `pauseOnConnect`. */
  static accept(accepted: net.Socket): Link {
    const link = new Link(
      (onread, self): net.Socket => withOnRead(accepted, onread) ?? self.readAsStream(accepted).resume(),
    );
    link.descriptor = descriptorOf(link.socket);
    return link;
  }

  /** Writes may start at once. A failure to connect arrives as `onClose`. */
  static connect(address: net.NetConnectOpts): Link {
    const link = new Link((onread): net.Socket => net.connect({ ...address, onread }));
    link.socket.once('connect', (): void => {
      link.descriptor = descriptorOf(link.socket);
    });
    return link;
  }

  get pendingBytes(): number {
    return this.outbox.length;
  }

  /** Bytes still in the inbox are taken to be the start of the handshake. */
  async startTls(handshake: (socket: net.Socket) => Promise<TLSSocket>): Promise<void> {
    this.flush();
    const { inbox } = this;
    if (inbox.available > 0) this.socket.unshift(copyOf(inbox.buffer, inbox.start, inbox.end));
    inbox.start = inbox.end;
    this.descriptor = -1;
    this.tls = await handshake(this.socket);
    this.socket = this.tls;
    this.watch(this.readAsStream(this.tls));
  }

  write(bytes: Buffer): void {
    this.writeRange(bytes, 0, bytes.length);
  }

  /** Copies the bytes, so the caller may reuse them at once. */
  writeRange(bytes: Buffer, start: number, end: number): void {
    if (this.outbox.length === 0) {
      unflushed.push(this);
      if (!flushPlanned) queueMicrotask(flushAll);
      flushPlanned = true;
    }
    this.outbox.append(bytes, start, end);
  }

  flush(): void {
    const { outbox, socket } = this;
    if (outbox.length > 0 && !socket.destroyed && !socket.writableEnded) {
      const written = this.descriptor >= 0 && this.unfinishedWrites === 0 ? this.writeDirectly() : 0;
      if (written < outbox.length) this.writeToStream(copyOf(outbox.buffer, written, outbox.length));
    }
    outbox.clear();
  }

  pause(): void {
    if (!this.paused) this.socket.pause();
    this.paused = true;
  }

  resume(): void {
    if (this.paused) this.socket.resume();
    this.paused = false;
  }

  /** Sends what was written, then closes. A peer that does not read is given a few seconds. */
  close(): void {
    this.flush();
    // TLS has its close_notify still to write. Without that, OpenSSL 3 reports the end as an error.
    if (this.socket.destroyed || (this.unfinishedWrites === 0 && this.tls === undefined)) {
      this.destroy();
      return;
    }
    const timer = setTimeout((): void => this.destroy(), LAST_WRITE_TIMEOUT_MS).unref();
    this.socket.once('close', (): void => clearTimeout(timer));
    this.pause();
    this.socket.destroySoon();
  }

  /** Sends what was written and then an end of file, and goes on reading until the peer closes. */
  finish(): void {
    this.flush();
    this.socket.end();
    this.resume();
  }

  destroy(error?: Error): void {
    this.failure ??= error;
    this.socket.destroy();
  }

  private receive(chunk: Buffer, length: number): void {
    flushPlanned = true;
    this.inbox.push(chunk, length);
    try {
      this.handler.onData();
    } catch (error) {
      this.inbox.start = this.inbox.end;
      this.destroy(error instanceof Error ? error : new Error(String(error)));
    }
    this.inbox.keep();
    if (length >= LONG_READ_BYTES || unflushed.length >= MAX_UNFLUSHED) flushAll();
    else flushAfterTurn();
  }

  private writeDirectly(): number {
    try {
      return writeSync(this.descriptor, this.outbox.buffer, 0, this.outbox.length);
    } catch {
      // A full socket and a broken one alike are for the stream to deal with.
      return 0;
    }
  }

  private writeToStream(bytes: Buffer): void {
    this.unfinishedWrites++;
    this.socket.write(bytes, (): void => {
      if (--this.unfinishedWrites > 0 || !this.congested) return;
      this.congested = false;
      this.handler.onDrain();
    });
    if (this.socket.writableLength >= this.socket.writableHighWaterMark) this.congested = true;
  }

  private readAsStream(socket: net.Socket): net.Socket {
    return socket.on('data', (chunk: Buffer): void => this.receive(chunk, chunk.length));
  }

  private watch(socket: net.Socket): void {
    socket.on('error', (error: Error): void => this.destroy(error));
    socket.on('close', (): void => {
      if (this.closed) return;
      this.closed = true;
      this.congested = false;
      this.handler.onClose(this.failure);
    });
  }
}
