/** The soak's clients: some come and go, some stay, and nearly every text that they send has a new shape. */
import { setTimeout as delay } from 'node:timers/promises';
import type pg from 'pg';
import { connect } from './client.ts';

export const SOAK_SCHEMA = `CREATE TABLE items (id int PRIMARY KEY, v text);
  INSERT INTO items SELECT i, repeat('x', 200) FROM generate_series(1, 1000) i;
  CREATE TABLE tallies (id int PRIMARY KEY, n bigint);
  INSERT INTO tallies SELECT i, 0 FROM generate_series(1, 10) i;
  ANALYZE`;

export const VISITORS = 6;
export const RESIDENTS = 2;
const STEPS_PER_VISIT = 15;
/** For each client, so that all of them together take about 130 steps a second. */
const STEP_MS = 60;
/** Longer texts fill the tables that are bounded in bytes sooner. */
const PADDING: string = `/* ${'-'.repeat(400)} */`;
const PLAN_COST_EXCEEDED = '54001';

type Step = (client: pg.Client) => Promise<unknown>;

export class SoakLoad {
  logins = 0;
  shapes = 0;
  private stopping = false;

  constructor(private readonly port: number) {}

  /** Resolves after `stop`; rejects at the first answer that is wrong. */
  async run(): Promise<void> {
    const visitors = Array.from({ length: VISITORS }, async () => {
      while (!this.stopping) await this.visit();
    });
    const residents = Array.from({ length: RESIDENTS }, () => this.reside());
    await Promise.all([...visitors, ...residents]).finally(() => this.stop());
  }

  stop(): void {
    this.stopping = true;
  }

  private async visit(): Promise<void> {
    const serial = ++this.logins;
    const client = await connect(this.port);
    await client.query(`SET application_name = 'visitor ${serial}'; SET soak.visit = ${serial}`);
    await this.takeSteps(client, STEPS_PER_VISIT, false);
    await this.leave(client, serial);
  }

  /** Whatever a session keeps for each statement shows only in one that lasts. */
  private async reside(): Promise<void> {
    const client = await connect(this.port);
    await this.takeSteps(client, Infinity, true);
    await client.end();
  }

  private async takeSteps(client: pg.Client, count: number, deallocates: boolean): Promise<void> {
    const named: Step = (on) => this.named(on, deallocates);
    const usual: Step[] = [named, (on) => this.simple(on), named, (on) => this.unnamed(on)];
    const rare: Step[] = [
      (on) => this.transaction(on),
      (on) => expectError(on.query(`SELECT ${this.newName()} FROM items`), '42703'),
      (on) => expectError(on.query(`SELECT 1 ${this.newName()} FROM items, items b, items c`), PLAN_COST_EXCEEDED),
      (on) => on.query(`SET soak.step = ${this.shapes}`),
    ];
    for (let i = 1; i <= count && !this.stopping; i++) {
      const step = i % 10 === 0 ? rare[this.shapes % rare.length] : usual[i % usual.length];
      await Promise.all([step?.(client), delay(STEP_MS)]);
    }
  }

  private async leave(client: pg.Client, serial: number): Promise<void> {
    if (serial % 2 === 0) return client.end();
    // These two cost a backend each, so they are rare.
    if (serial % 50 === 1) await client.query('BEGIN; SELECT 1');
    if (serial % 50 === 11) await client.query('CREATE TEMP TABLE scratch (id int)');
    if (serial % 10 === 3) await client.query(`LISTEN channel_${serial}`);
    if (serial % 10 === 5) client.query(this.newRead('1')).catch(() => {});
    client.connection.stream.destroy();
  }

  private newName(): string {
    return `column_${++this.shapes}`;
  }

  private newRead(key: string): string {
    return `SELECT id AS ${this.newName()}, v FROM items WHERE id = ${key} ${PADDING}`;
  }

  /** A result is cached only once its shape is known, hence the repeats. */
  private async simple(client: pg.Client): Promise<void> {
    const key = this.key();
    const text = this.newRead(`${key}`);
    for (let i = 0; i < 2; i++) await expectKey(client.query(text), key);
  }

  private unnamed(client: pg.Client): Promise<void> {
    const key = this.key();
    return expectKey(client.query(this.newRead('$1'), [key]), key);
  }

  private async named(client: pg.Client, deallocates: boolean): Promise<void> {
    const [key, text, name] = [this.key(), this.newRead('$1'), `statement_${this.shapes}`];
    await expectKey(client.query({ name, text, values: [key] }), key);
    if (deallocates) await client.query(`DEALLOCATE ${name}`);
  }

  private async transaction(client: pg.Client): Promise<void> {
    await client.query('BEGIN');
    await client.query(`UPDATE tallies SET n = n + 1 WHERE id = $1 RETURNING n ${this.newName()}`, [this.key() % 10]);
    await client.query('COMMIT');
  }

  private key(): number {
    return 1 + (this.shapes % 1000);
  }
}

async function expectKey(answer: Promise<pg.QueryResult>, key: number): Promise<void> {
  const [got] = Object.values((await answer).rows[0] ?? {});
  if (got !== key) throw new Error(`asked for row ${key} and got ${got}`);
}

async function expectError(answer: Promise<unknown>, code: string): Promise<void> {
  const got = await answer.then(
    () => 'success',
    (error: pg.DatabaseError) => error.code ?? error.message,
  );
  if (got !== code) throw new Error(`expected error ${code} and got ${got}`);
}
