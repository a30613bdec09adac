import {
  type Client,
  type Cluster,
  differential,
  errorOf,
  type Login,
  type Message,
  msg,
  type Pgweir,
  type PgweirConfig,
  rowsOf,
  startPgweir,
  throwIfError,
} from '../harness/index.ts';

export type Settings = PgweirConfig['settings'];

export function startPooler(
  cluster: Cluster,
  size: number,
  settings: Settings = {},
  databases?: PgweirConfig['databases'],
) {
  return startPgweir({
    cluster,
    databases,
    userlist: { web: 'web' },
    settings: { pool_mode: 'transaction', default_pool_size: size, ...settings },
  });
}

export interface Scene {
  a: Client;
  /** Gets the backend that `a` used last, and so sees whatever `a` left there. */
  b: Client;
  /** Makes the next transaction of any client run on the other backend. It never ends while a client is pinned. */
  move(): Promise<void>;
  another(login?: Login): Promise<Client>;
}

/**
 * A differential test on a pool of two, one backend of which is always held by a bystander's open transaction.
 * `login` is for `a` alone.
 */
export function onTwoBackends(pgweir: Pgweir, script: (scene: Scene) => Promise<unknown>, login?: Login) {
  return differential(
    pgweir,
    async (a, another) => {
      const plain = { user: login?.user, database: login?.database };
      const b = await another(plain);
      let [holding, waiting] = [await another(plain), await another(plain)];
      await holding.rows('BEGIN');
      const move = async () => {
        await waiting.rows('BEGIN');
        await holding.rows('COMMIT');
        [holding, waiting] = [waiting, holding];
      };
      await script({ a, b, move, another: (other) => another({ ...plain, ...other }) });
      await holding.rows('COMMIT');
    },
    { login },
  );
}

/** Sorts each run of ParameterStatus messages that `client` has been sent, as the protocol gives them no order. */
export function sortReports(client: Client) {
  const sorted: Message[] = [];
  const run: Message[] = [];
  for (const message of client.transcript ?? []) {
    if (message.type === 'S') run.push(message);
    else sorted.push(...run.splice(0).sort((a, b) => a.body.compare(b.body)), message);
  }
  client.transcript = sorted;
}

export const prepare = (client: Client, name: string, sql: string | Buffer) =>
  client.exchange(msg.parse(sql, name), msg.sync());

export const bound = (statement: string, values: (string | Buffer)[] = []) =>
  Buffer.concat([msg.bind({ statement, values }), msg.execute()]);

export const execute = (client: Client, name: string, values: (string | Buffer)[] = []) =>
  client.exchange(bound(name, values), msg.sync());

/** The first cell that a prepared statement gives. Rejects on an error. */
export const resultOf = async (client: Client, name: string, values: string[] = []) =>
  rowsOf(throwIfError(await execute(client, name, values)))[0]?.[0];

export const codeOf = async (replies: ReturnType<Client['query']>) => errorOf(await replies)?.code;

/** A custom setting, with '' for one that is missing. */
export const custom = (name: string) => `SELECT coalesce(current_setting('${name}', true), '')`;
