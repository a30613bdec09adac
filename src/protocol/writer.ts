/** Builds one message, field by field. For messages that pgweir makes; relayed ones are never re-encoded. */
export class Writer {
  private readonly parts: Buffer[] = [];

  byte(value: number): this {
    return this.bytes(Buffer.of(value));
  }

  int16(value: number): this {
    return this.bytes(Buffer.of(value >> 8, value));
  }

  int32(value: number): this {
    return this.bytes(Buffer.of(value >> 24, value >> 16, value >> 8, value));
  }

  /** A NUL inside `text` would end the field early, so it is dropped. */
  cstring(text: string, encoding: 'utf8' | 'latin1' = 'utf8'): this {
    return this.bytes(Buffer.from(`${text.replaceAll('\0', '')}\0`, encoding));
  }

  /** A length word, then the bytes; -1 for NULL. */
  value(bytes: Buffer | null): this {
    return bytes === null ? this.int32(-1) : this.int32(bytes.length).bytes(bytes);
  }

  bytes(bytes: Buffer): this {
    this.parts.push(bytes);
    return this;
  }

  /** Without a type, this makes a startup packet. */
  finish(type?: number): Buffer {
    const lengthAt = type === undefined ? 0 : 1;
    const message = Buffer.concat([Buffer.of(type ?? 0, 0, 0, 0, 0).subarray(0, lengthAt + 4), ...this.parts]);
    message.writeInt32BE(message.length - lengthAt, lengthAt);
    return message;
  }
}
