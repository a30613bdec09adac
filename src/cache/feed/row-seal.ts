/**
 * The rows of a feed message, encrypted. Any role can listen, and a key may be a session token. A keyed hash would not
 * do, as a listener could write a guess and compare what it hears.
 *
 * The text is base64 of a version byte, 16 bytes of salt, the AES-256-GCM ciphertext and its tag. The plain text is
 * little-endian numbers of 32 bits: two for the sender's ledger, a list of the tables written as a whole, and then for
 * each write two for its row, its layout, a list of its tables and a list of its accounts. A list starts with its length.
 */

import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';
import type { RowWrite } from '../../catalog/rows/changes.ts';
import type { Settings } from '../../config/settings.ts';
import { sharedMemory } from '../../threads/shared-memory.ts';
import type { Changes, Details } from './changes.ts';

const VERSION = 1;
const HEAD_BYTES = 17;
const TAG_BYTES = 16;
/** Each message has a key of its own. */
const NONCE: Buffer = Buffer.alloc(12);

/** Empty if instances share none, so that they cannot tell each other of rows. */
export function feedSecret(
  settings: Pick<Settings, 'result_cache_feed_secret' | 'result_cache_memcached_secret'>,
): string {
  return settings.result_cache_feed_secret || settings.result_cache_memcached_secret;
}

export class RowSeal {
  private readonly origin: readonly [number, number];

  /** Without a `secret`, the key is `ledgerId`, which only this process knows. */
  constructor(
    private readonly ledgerId: Buffer,
    private readonly secret: () => string,
  ) {
    this.origin = [ledgerId.readInt32LE(8), ledgerId.readInt32LE(12)];
  }

  /** Undefined if nobody could use it. `posted` says that this instance's ledger has these writes. */
  seal({ whole, rows }: Changes, posted: boolean): string | undefined {
    const secret = this.secret();
    const ownUse = posted && secret === '';
    if (rows.length === 0 || (ownUse && sharedMemory === undefined)) return undefined;
    const numbers = [...this.origin, whole.size, ...whole];
    for (const { row, layout, tables, accounts } of ownUse ? [] : rows)
      numbers.push(...(row ?? [0, 0]), layout, tables.length, ...tables, accounts.length, ...accounts);
    const plain = Buffer.allocUnsafe(4 * numbers.length);
    for (const [index, number] of numbers.entries()) plain.writeInt32LE(number | 0, 4 * index);
    const head = Buffer.concat([Buffer.of(VERSION), randomBytes(HEAD_BYTES - 1)]);
    const cipher = createCipheriv('aes-256-gcm', this.keyFor(head), NONCE);
    return Buffer.concat([head, cipher.update(plain), cipher.final(), cipher.getAuthTag()]).toString('base64');
  }

  /** Undefined if it was sealed under another secret or version, or has been altered. */
  open(text: string): Details | undefined {
    const bytes = Buffer.from(text, 'base64');
    if (bytes[0] !== VERSION || bytes.length < HEAD_BYTES + TAG_BYTES) return undefined;
    try {
      const decipher = createDecipheriv('aes-256-gcm', this.keyFor(bytes.subarray(0, HEAD_BYTES)), NONCE);
      decipher.setAuthTag(bytes.subarray(-TAG_BYTES));
      const plain = Buffer.concat([decipher.update(bytes.subarray(HEAD_BYTES, -TAG_BYTES)), decipher.final()]);
      return { id: bytes.readBigInt64LE(1), ...this.read(plain) };
    } catch {
      return undefined;
    }
  }

  private read(plain: Buffer): Omit<Details, 'id'> {
    let at = 0;
    const next = (): number => plain.readInt32LE(4 * at++);
    const list = (): number[] => {
      const numbers: number[] = [];
      for (let left = next(); left > 0; left--) numbers.push(next());
      return numbers;
    };
    const oids = (): number[] => list().map((oid): number => oid >>> 0);
    const own = [next(), next()].every((word, index): boolean => word === this.origin[index]);
    const whole = oids();
    const rows: RowWrite[] = [];
    while (4 * at < plain.length) {
      const row = [next(), next()] as const;
      rows.push({ row: row[1] === 0 ? undefined : row, layout: next(), tables: oids(), accounts: list() });
    }
    return { own, whole, rows };
  }

  private keyFor(head: Buffer): Buffer {
    return createHmac('sha256', this.secret() || this.ledgerId)
      .update('pgweir feed rows')
      .update(head)
      .digest();
  }
}
