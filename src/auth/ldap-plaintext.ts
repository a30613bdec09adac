/** A tag, a byte that counts the bytes of the length, and at most four of those. */
const MAX_HEADER_BYTES = 6;
const LONG_FORM = 0x80;

/**
 * Measures what a directory sends in clear. ldapts keeps an unfinished message across StartTLS and completes it with
 * encrypted bytes, so whoever can add to the StartTLS response could wrap a refusal in a success.
 */
export class Plaintext {
  private header: Buffer = Buffer.alloc(0);
  private bytes = 0;

  add(chunk: Buffer): void {
    this.bytes += chunk.length;
    this.header = Buffer.concat([this.header, chunk], Math.min(this.bytes, MAX_HEADER_BYTES));
  }

  /** Exactly one BER element has come. */
  get isOneMessage(): boolean {
    const [, length] = this.header;
    if (length === undefined) return false;
    if (length < LONG_FORM) return this.bytes === 2 + length;
    const width = length - LONG_FORM;
    return width > 0 && 2 + width <= this.header.length && this.bytes === 2 + width + this.header.readUIntBE(2, width);
  }
}
