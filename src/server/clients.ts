import { randomFillSync, timingSafeEqual } from 'node:crypto';
import type { Session } from '../session/session.ts';

const PID_BYTES = 4;
/** Protocol 3.0 has room for four secret bytes; from 3.2 PostgreSQL uses 32. */
const SECRET_BYTES = { short: 4, long: 32 } as const;

/** The logged-in clients, by the process id that each was given. */
export class Clients {
  private readonly byPid: Map<number, Session> = new Map();

  get size(): number {
    return this.byPid.size;
  }

  all(): IterableIterator<Session> {
    return this.byPid.values();
  }

  /** A key that no present client has. It must be added before another is made. */
  newKey(length: keyof typeof SECRET_BYTES): Buffer {
    const key = Buffer.alloc(PID_BYTES + SECRET_BYTES[length]);
    do {
      randomFillSync(key);
      key.writeInt32BE(key.readInt32BE(0) & 0x7fff_ffff);
    } while (this.byPid.has(key.readInt32BE(0)) || key.readInt32BE(0) === 0);
    return key;
  }

  add(session: Session): void {
    this.byPid.set(session.client.identity.cancelKey.readInt32BE(0), session);
  }

  remove(session: Session): void {
    this.byPid.delete(session.client.identity.cancelKey.readInt32BE(0));
  }

  withKey(key: Buffer): Session | undefined {
    const session = this.byPid.get(key.readInt32BE(0));
    const own = session?.client.identity.cancelKey;
    return own?.length === key.length && timingSafeEqual(own, key) ? session : undefined;
  }
}
