/** One whole message. `body` follows the length word and belongs to the caller. */
export interface Message {
  readonly type: number;
  readonly body: Buffer;
}

/** A connection taken one message at a time: for logins and the console, never for relayed traffic. */
export interface Channel {
  /** Rejects when the peer closes, or announces a body over `maxBytes`. */
  read(maxBytes: number): Promise<Message>;
  write(bytes: Buffer): void;
}
