import { setTimeout as delay } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Backend } from '../../pool/backend.ts';
import { LoginRefusal } from '../../pool/backoff.ts';
import { borrow, withBackend } from '../../pool/borrow.ts';
import type { Pool } from '../../pool/pool.ts';
import { WRONG_LINE } from '../../pool/wait-queue.ts';
import { ClientError, messageOf, ServerError } from '../../protocol/errors.ts';
import { refusals } from '../../protocol/refusals.ts';
import type { Defaults } from '../../session/state/defaults.ts';
import { log } from '../../telemetry/log.ts';
import {
  hasNoRoom,
  isConsole,
  type LoginState,
  type Options,
  readLoginState,
  readStanding,
  readSystem,
  type Standing,
} from './login-state.ts';

/** A check serves the logins that arrive up to this long after it began. */
const MAX_AGE_MS = 90;
/** How long a login waits for a busy pool, before the check is left to the client's first statement. */
const PATIENCE_MS = 50;
const ANSWER_MS = 2000;
/** A tunnel or sidecar in front of the server may be starting, which PgBouncer's clients wait out. */
const SECOND_TRY_MS = 150;
const UNREACHABLE = '08001';
const TOO_MANY_CONNECTIONS = '53300';
/** The role or the database takes no logins: it is more than a passing shortage. */
const LOCKED_OUT = /^(28|42501|55000|3D000)/;
const MAX_SERVERS = 64;

export interface AdmissionOptions {
  readonly user: string;
  /** `database/user`, for the log. */
  readonly label: string;
  /** The entry's `options`, which stand above the settings stored for the role. */
  startupOptions(): Options;
  hostsTakeTurns(): boolean;
  /** Where checks run. */
  pool(): Pool;
  /** Opens a connection like those of that pool, outside it, and passes it to `inspect`. */
  dial(): Promise<Backend>;
  /** New backends differ from those that are open. */
  onChange(reason: string): void;
  /** The names now belong to another role or database. */
  onReplaced(): void;
}

/**
 * Whether PostgreSQL would let one role in to one database now, and with what defaults. A query on an open backend shows
 * that nothing has changed. Any doubt is settled by a real login, so that a refusal is the server's own.
 */
export class Admission {
  /** Undefined until a backend has been opened. */
  defaults: Defaults | undefined = undefined;
  /** The last real login was refused, so the open backends cannot be replaced. */
  lockedOut = false;
  private standing: Standing | undefined = undefined;
  private hidden = false;
  /** When the last check that passed began. */
  private passedAt: number = Number.NEGATIVE_INFINITY;
  private running: { readonly since: number; readonly result: Promise<boolean> } | undefined = undefined;
  /** What each backend found when it logged in. */
  private readonly found: WeakMap<Backend, Standing> = new WeakMap();
  /** By running server. */
  private readonly servers: LRUCache<string, { readonly system: string; readonly state: string }> = new LRUCache({
    max: MAX_SERVERS,
  });
  /** By system: OIDs mean nothing from one to another. */
  private readonly identities: LRUCache<string, string> = new LRUCache({ max: MAX_SERVERS });
  private lastState: string | undefined = undefined;

  constructor(private readonly options: AdmissionOptions) {}

  get expired(): boolean {
    return this.standing?.expired === true;
  }

  get connectionLimit(): number {
    return this.standing?.connectionLimit ?? Number.POSITIVE_INFINITY;
  }

  /** False if its backends have all been on other running servers than that one. */
  mayUse(server: string): boolean {
    return this.servers.size === 0 || this.servers.has(server);
  }

  /** Whether a login that arrived at `since` needs no further check. */
  covers(since: number): boolean {
    return this.passedAt >= since - MAX_AGE_MS;
  }

  /** For a login that arrived at `since`. False if no backend was free to ask. Rejects with the refusal. */
  async check(since: number): Promise<boolean> {
    if (this.covers(since)) return true;
    if (this.running === undefined || this.running.since < since - MAX_AGE_MS) {
      const result = this.checkPatiently(since).finally((): void => {
        if (this.running?.result === result) this.running = undefined;
      });
      this.running = { since: performance.now(), result };
    }
    return this.running.result;
  }

  /** The same, on an idle backend that the caller holds. */
  async checkOn(backend: Backend, since: number): Promise<void> {
    if (!this.covers(since)) await this.settle(await this.ask(backend), backend, performance.now());
  }

  /** Logs in for real. Rejects with the refusal. */
  async logIn(): Promise<void> {
    try {
      (await this.options.dial()).close('login checked');
    } catch (error) {
      if (error instanceof ClientError) throw error;
      throw error instanceof LoginRefusal
        ? refusals.serverLoginFailed(error.message)
        : refusals.serverUnreachable(messageOf(error));
    }
  }

  /** Its entry leads somewhere else now, where the same names rightly have other OIDs. */
  forgetServer(): void {
    this.identities.clear();
    this.passedAt = Number.NEGATIVE_INFINITY;
    this.hidden = this.lockedOut = false;
  }

  noteRefusal(error: unknown): void {
    if (!(error instanceof ServerError) || !LOCKED_OUT.test(error.code)) return;
    this.lockedOut = true;
    this.passedAt = Number.NEGATIVE_INFINITY;
  }

  /**
   * Call on each new backend, whose login began at `since`. A standby may not have replayed a change yet, so unless it
   * is all there is, it is only compared. Throws if the backend is not of this role and database.
   */
  async inspect(backend: Backend, since: number, primary: boolean): Promise<void> {
    const state = await readLoginState(backend, this.options.user, this.options.startupOptions(), this.hidden);
    const { defaults, standing, server } = state;
    backend.server = server;
    if (standing !== undefined) this.found.set(backend, standing);
    else if (!isConsole(backend)) this.noteHidden();
    if (!primary && this.defaults !== undefined) {
      if (isSameRole(defaults, this.defaults) && !this.defaults.renamed) return;
      throw new LoginRefusal('the standby has not replayed a change to the role or the database');
    }
    const system = this.servers.get(server)?.system ?? (server && (await readSystem(backend)));
    if (this.defaults?.renamed || !isSameIdentity(this.identities.get(system), defaults.identity)) {
      if (this.defaults?.renamed === false) this.defaults = { ...this.defaults, renamed: true };
      this.options.onReplaced();
      throw WRONG_LINE;
    }
    this.adopt(state, system);
    this.lockedOut = false;
    this.passedAt = Math.max(this.passedAt, since);
  }

  /** A server that fails at once gets a second try, unless it failed last time too. */
  private async checkPatiently(since: number): Promise<boolean> {
    const wasFailing = this.options.pool().opener.failing;
    try {
      return await this.checkInPool(since);
    } catch (error) {
      const atOnce = performance.now() - since < ANSWER_MS;
      if (wasFailing || !atOnce || !(error instanceof ClientError) || error.code !== UNREACHABLE) throw error;
      await delay(SECOND_TRY_MS);
      return this.checkInPool(since);
    }
  }

  private async checkInPool(since: number): Promise<boolean> {
    const pool = this.options.pool();
    if (pool.paused) return false;
    const opens = pool.backends.size === 0 && (pool.opener.hasPlace || pool.opener.opening > 0);
    const backend = await borrow(pool, opens ? pool.settings.query_wait_timeout : PATIENCE_MS);
    if (backend === undefined) {
      if (opens) throw refusals.waitTimeout();
      // A pool with room that gave nothing may be having its logins refused.
      if (!this.covers(since) && pool.opener.failing) await this.settle(undefined, undefined, performance.now());
      return this.covers(since);
    }
    const began = performance.now();
    const standing = this.covers(since) ? undefined : await this.ask(backend);
    pool.release(backend, performance.now());
    if (!this.covers(since)) await this.settle(standing, backend, began);
    return true;
  }

  private async ask(backend: Backend): Promise<Standing | undefined> {
    if (this.hidden || isConsole(backend)) return undefined;
    const deadline = setTimeout((): void => backend.drop('query timeout'), ANSWER_MS);
    return readStanding(backend, this.options.user, this.defaults).finally((): void => clearTimeout(deadline));
  }

  private async settle(standing: Standing | undefined, backend: Backend | undefined, began: number): Promise<void> {
    const before = backend && this.found.get(backend);
    const changed = standing !== undefined && standing.signature !== before?.signature;
    const reloaded = standing?.configuredAt !== before?.configuredAt;
    this.standing = standing ?? this.standing;
    if (standing === undefined || standing.barred || standing.expired || changed || reloaded || this.lockedOut) {
      const { defaults } = this;
      const full = await this.logIn().then(
        (): boolean => false,
        async (error: ClientError): Promise<boolean> => {
          // Making more clients fit than the server has room for is what a pool is for.
          if (error.code !== TOO_MANY_CONNECTIONS) throw error;
          const barred =
            standing?.barred ??
            (await withBackend(this.options.pool(), ANSWER_MS, hasNoRoom).catch((): boolean => false));
          if (barred) throw error;
          return true;
        },
      );
      if (backend !== undefined && standing !== undefined) this.found.set(backend, standing);
      if (changed && this.defaults === defaults) {
        this.defaults &&= { ...this.defaults };
        this.options.onChange('the role or the server has changed');
      }
      const pool = this.options.pool();
      if (changed && full) await replaceClosing(pool);
    }
    this.passedAt = Math.max(this.passedAt, began);
  }

  /** Backends of one pool must be alike, so those from before an ALTER ROLE or ALTER DATABASE go. */
  private adopt({ defaults, standing, server }: LoginState, system: string): void {
    const known = this.defaults;
    const state = [
      defaults.stored.key,
      defaults.answerSettings.key,
      isSuperuser(defaults),
      standing?.memberships,
    ].join();
    // Hosts that take turns may each have defaults of their own.
    const before = this.servers.get(server)?.state ?? (this.options.hostsTakeTurns() ? state : this.lastState) ?? state;
    const same =
      state === this.lastState && known?.reported.key === defaults.reported.key && known.identity === defaults.identity;
    this.servers.set(server, { system, state });
    this.identities.set(system, defaults.identity);
    this.standing = standing;
    this.lastState = state;
    if (!same) this.defaults = defaults;
    if (state !== before) this.options.onChange('the default settings changed');
  }

  private noteHidden(): void {
    const unread = 'may not read pg_roles, pg_database or pg_db_role_setting';
    if (!this.hidden)
      log.warn(`${this.options.label} ${unread}, so its logins are checked by logging in to the server`);
    this.hidden = true;
  }
}

/** The server has no room for a new backend until the old ones have left it. */
async function replaceClosing(pool: Pool): Promise<void> {
  const leaving = [...pool.backends]
    .filter(({ closing }): boolean => closing)
    .map(({ gone }): Promise<unknown> => gone);
  await Promise.race([Promise.all(leaving), delay(ANSWER_MS, undefined, { ref: false })]);
  if (pool.hasSpare) await withBackend(pool, ANSWER_MS, async (): Promise<void> => {});
}

function isSuperuser({ reported }: Defaults): boolean {
  return reported.values.get('is_superuser') === 'on';
}

function isSameRole(one: Defaults, other: Defaults): boolean {
  return isSameIdentity(one.identity, other.identity) && isSuperuser(one) === isSuperuser(other);
}

/** The database's OID is missing while its catalog is hidden. */
function isSameIdentity(known: string | undefined, found: string): boolean {
  const begins = (part: string, whole: string): boolean => part.endsWith(' ') && whole.startsWith(part);
  return known === undefined || known === found || begins(known, found) || begins(found, known);
}
