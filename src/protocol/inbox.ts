import { copyBytes, NO_BYTES, returnBuffer, takeBuffer } from './buffers.ts';
import { HEADER_BYTES } from './codes.ts';
import { int32At, ProtocolError } from './reader.ts';

/**
 * Bytes received and not yet used: `buffer` from `start` to `end`. During a read callback that is the shared read
 * buffer itself, and `keep` copies out only what is left. A position in it is valid until the next `push` or `keep`.
 */
export class Inbox {
  buffer: Buffer = NO_BYTES;
  start = 0;
  end = 0;
  /** Bytes still to come of a long message whose head has been taken. */
  rest = 0;
  private owned = false;

  get available(): number {
    return this.end - this.start;
  }

  push(chunk: Buffer, length: number): void {
    if (this.start === this.end) {
      this.replace(chunk, length, false);
      return;
    }
    if (this.end + length > this.buffer.length) this.moveTo(takeBuffer(this.available + length), 0);
    copyBytes(chunk, 0, length, this.buffer, this.end);
    this.end += length;
  }

  /** Ends the use of a borrowed chunk, and gives back a buffer that has been used up. */
  keep(): void {
    if (this.start === this.end) this.replace(NO_BYTES, 0, false);
    else if (!this.owned) this.moveTo(takeBuffer(this.available), 0);
  }

  /** Puts bytes back in front, to be taken again. */
  unshift(bytes: Buffer): void {
    this.moveTo(takeBuffer(bytes.length + this.available), bytes.length);
    bytes.copy(this.buffer);
  }

  /** The size of the message at `at`, type byte included, or 0 while its header is incomplete. */
  sizeAt(at: number): number {
    if (this.end - at < HEADER_BYTES) return 0;
    const length = int32At(this.buffer, at + 1);
    if (length < 4) throw new ProtocolError(`invalid message length ${length}`);
    return length + 1;
  }

  /** Moves past `taken` bytes of a message of `size` bytes. */
  advance(taken: number, size: number): void {
    this.start += taken;
    this.rest = size - taken;
  }

  private moveTo(buffer: Buffer, at: number): void {
    copyBytes(this.buffer, this.start, this.end, buffer, at);
    this.replace(buffer, at + this.available, true);
  }

  private replace(buffer: Buffer, end: number, owned: boolean): void {
    if (this.owned) returnBuffer(this.buffer);
    this.buffer = buffer;
    this.start = 0;
    this.end = end;
    this.owned = owned;
  }
}
