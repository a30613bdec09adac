import type { Client } from 'memjs';
import { splitAddress } from '../../config/addresses.ts';
import { messageOf } from '../../protocol/errors.ts';
import { log } from '../../telemetry/log.ts';
import { LATE, within } from './deadline.ts';

const DEFAULT_PORT = 11211;
const MAX_REQUESTS = 256;
const MAX_UNSTORED_BYTES: number = 8 * 1024 * 1024;
/** Memcached reads a greater number as a date. */
const MAX_EXPIRY_SECONDS: number = 30 * 24 * 3600;

/** A trial has to connect too, and no client waits for it. */
const TRIAL_MS = 2000;
const FIRST_REST_MS = 500;
const LONGEST_REST_MS = 10_000;

/** The library neither retries, logs nor times out: those are decided here. */
const CLIENT_OPTIONS = { retries: 1, logger: { log: (): void => {} } };
const NEVER_SECONDS = 86_400;

type State =
  | { readonly kind: 'resting'; readonly until: number }
  | { readonly kind: 'trying'; client: Client | undefined }
  | { readonly kind: 'up'; readonly client: Client; readonly since: number };

/** One server, behind a circuit breaker: after any fault it is left alone until a trial in the background succeeds. */
export class Memcached {
  private state: State = { kind: 'resting', until: 0 };
  private restMs: number = FIRST_REST_MS;
  private requests = 0;
  private unstoredBytes = 0;
  private warned = false;

  constructor(
    readonly address: string,
    private readonly timeoutMs: number,
  ) {}

  get up(): boolean {
    return this.state.kind === 'up';
  }

  /** Whether a request would be sent now. */
  get ready(): boolean {
    return this.up && this.requests < MAX_REQUESTS;
  }

  tick(now: number): void {
    if (this.state.kind === 'resting' && now >= this.state.until) void this.try();
  }

  /** Null if there is no such entry, and undefined if the server did not say. Never rejects. */
  get(name: string): Promise<Buffer | null | undefined> {
    return this.request(async (client): Promise<Buffer | null> => (await client.get(name)).value);
  }

  /** Whether it was stored. `ttlMs` is 0 for no limit. Never rejects. */
  async set(name: string, bytes: Buffer, ttlMs: number): Promise<boolean> {
    if (this.unstoredBytes + bytes.length > MAX_UNSTORED_BYTES) return false;
    // The server's clock moves in whole seconds.
    const seconds = Math.ceil(ttlMs / 1000) + 1;
    const expires = ttlMs === 0 || seconds > MAX_EXPIRY_SECONDS ? 0 : seconds;
    this.unstoredBytes += bytes.length;
    const stored = await this.request(
      (client): Promise<boolean> => client.set(name, bytes, { expires }).catch(unlessRefusal),
    );
    this.unstoredBytes -= bytes.length;
    return stored === true;
  }

  close(): void {
    this.rest(Number.POSITIVE_INFINITY);
  }

  private async request<T>(send: (client: Client) => Promise<T>): Promise<T | undefined> {
    const { state } = this;
    if (state.kind !== 'up' || !this.ready) return undefined;
    this.requests++;
    try {
      return await inTime(this.timeoutMs, send(state.client));
    } catch (error) {
      this.fail(state, error);
      return undefined;
    } finally {
      this.requests--;
    }
  }

  private async try(): Promise<void> {
    const state: State = { kind: 'trying', client: undefined };
    this.state = state;
    try {
      const { default: memjs } = await import('memjs');
      if (this.state !== state) return;
      const { host, port = DEFAULT_PORT } = splitAddress(this.address);
      const server = new memjs.Server(host, port, undefined, undefined, { timeout: NEVER_SECONDS, keepAlive: true });
      const client = new memjs.Client([server], { ...CLIENT_OPTIONS });
      state.client = client;
      await inTime(TRIAL_MS, client.get('pgweir:trial'));
      if (this.state !== state) return;
      this.state = { kind: 'up', client, since: performance.now() };
      this.warned = false;
      log.info(`memcached at ${this.address} is in use`);
    } catch (error) {
      this.fail(state, error);
    }
  }

  /** Only the first fault of a connection counts. A server that keeps failing rests for longer each time. */
  private fail(during: State, error: unknown): void {
    if (this.state !== during) return;
    const now = performance.now();
    if (during.kind === 'up' && now - during.since > LONGEST_REST_MS) this.restMs = FIRST_REST_MS;
    this.rest(now + this.restMs);
    this.restMs = Math.min(this.restMs * 2, LONGEST_REST_MS);
    if (!this.warned) log.warn(`memcached at ${this.address} is not in use: ${messageOf(error)}`);
    this.warned = true;
  }

  private rest(until: number): void {
    const { state } = this;
    this.state = { kind: 'resting', until };
    // Unlike `close`, this does not wait for the server, and it ends the requests in flight.
    if (state.kind !== 'resting') state.client?.servers[0]?.error(new Error('the connection was given up'));
  }
}

async function inTime<T>(ms: number, work: Promise<T>): Promise<T> {
  const result = await within(ms, work);
  if (result === LATE) throw new Error(`it did not answer in ${ms} ms`);
  return result;
}

/** A server that has no room for an entry is still sound. */
function unlessRefusal(error: unknown): false {
  if (messageOf(error).startsWith('MemJS SET:')) return false;
  throw error;
}
