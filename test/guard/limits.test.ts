import { describe, expect, test } from 'vitest';
import { errorOf, errorsOf, msg, rowsOf, waitFor } from '../harness/index.ts';
import { CHEAP, COSTLY, codeOf, MODES, openShop, outcomes } from './shop.ts';

const UNLIMITED = { statement_cost_limit: 0 };
const users = {
  roomy: { statement_cost_limit: 1e6 },
  // Three lookups fit, and a fourth does not.
  thrifty: { statement_cost_limit: 0, transaction_cost_limit: 30 },
  writer: { filter_select_only: 1 },
  watched: { cost_limit_action: 'log', transaction_cost_limit: 200 },
};
const open = MODES.map((mode) => [`open_${mode}`, { dbname: 'postgres', pool_mode: mode, ...UNLIMITED }]);
const { primary, pgweir, costsOf } = await openShop(
  { users, databases: Object.fromEntries(open), settings: { admin_users: 'postgres, keeper' } },
  [...Object.keys(users), 'keeper', 'root', ...MODES.map((mode) => `stored_${mode}`)],
);
await primary.sql('ALTER ROLE root SUPERUSER');

const NAMES = ['plan_filter', 'pgweir'].flatMap((prefix) =>
  ['statement_cost_limit', 'transaction_cost_limit', 'filter_select_only'].map((key) => `${prefix}.${key}`),
);
const OWN = 'pgweir.statement_cost_limit';
const COSTLY_WRITE = "UPDATE orders SET note = '' WHERE note LIKE '%x%'";

describe.each(MODES)('in %s mode', (mode) => {
  const as = (user: string, database: string = mode, options?: string) =>
    pgweir.connect({ user, database, parameters: options === undefined ? {} : { options } });
  const inBlocks = test.skipIf(mode === 'statement');

  test("a database's limit wins over the global one, and a user's over both", async () => {
    const clients = [await as('web'), await as('web', `open_${mode}`), await as('roomy')];
    expect(await Promise.all(clients.map(async (each) => codeOf(await each.query(COSTLY))))).toEqual([
      '54001',
      'ok',
      'ok',
    ]);
  });

  test('filter_select_only lets writes pass, but not a SELECT that writes', async () => {
    const client = await as('writer');
    const writes = [COSTLY_WRITE, `SELECT 1; ${COSTLY_WRITE}`, `PREPARE w AS ${COSTLY_WRITE}; EXECUTE w`, 'EXECUTE w'];
    expect(await outcomes(client, ...writes)).toEqual(['ok', 'ok', 'ok', 'ok']);
    expect(await outcomes(client, `COPY (${COSTLY_WRITE} RETURNING id) TO STDOUT`)).toEqual(['ok']);
    expect(await outcomes(client, COSTLY, `WITH w AS (${COSTLY_WRITE}) SELECT 1`)).toEqual(['54001', '54001']);
  });

  test('the statements of a string, or of a group, share the transaction limit', async () => {
    const client = await as('thrifty');
    const string = (count: number) => client.query(`${CHEAP};`.repeat(count));
    const group = (count: number) => client.exchange(...Array(count).fill(msg.run(CHEAP)), msg.sync());
    for (const send of [string, group]) {
      expect(codeOf(await send(3))).toBe('ok');
      const replies = await send(5);
      expect(rowsOf(replies)).toHaveLength(3);
      expect(errorOf(replies)).toMatchObject({
        code: '54001',
        message: 'transaction cost limit exceeded',
        detail: expect.stringMatching(/costs 8\.\d\d, which brings the transaction to 33\.\d\d, and the limit is 30/),
        hint: expect.stringContaining('transaction_cost_limit'),
      });
    }
    expect(await outcomes(client, `BEGIN; ${CHEAP}; ${CHEAP}; COMMIT;`.repeat(3), COSTLY)).toEqual(['ok', '54001']);
  });

  test('pipelined transactions each have a sum of their own', async () => {
    const client = await as('thrifty');
    await client.rows(CHEAP);
    client.send(...Array(6).fill(msg.query(CHEAP)), ...Array(6).fill(Buffer.concat([msg.run(CHEAP), msg.sync()])));
    const replies = await client.readUntil('Z', 12);
    expect([errorsOf(replies), rowsOf(replies).length]).toEqual([[], 12]);
  });

  inBlocks('the sum runs through a transaction, a savepoint refunds nothing, and its end resets it', async () => {
    const client = await as('thrifty');
    for (const end of ['COMMIT', 'ROLLBACK', 'COMMIT AND CHAIN']) {
      expect(await outcomes(client, 'BEGIN', CHEAP, `EXPLAIN ${COSTLY}`, CHEAP, CHEAP, end)).not.toContain('54001');
    }
    await outcomes(client, CHEAP, 'SAVEPOINT s', `${CHEAP}; ${CHEAP}`, 'ROLLBACK TO s');
    expect(await outcomes(client, CHEAP, 'ROLLBACK', CHEAP)).toEqual(['54001', 'ok', 'ok']);
  });

  test('a user who is neither a superuser nor an admin cannot change a limit', async () => {
    const client = await as('web');
    for (const name of NAMES) {
      const texts = [
        `SET ${name} = 0`,
        `SELECT 1; SET LOCAL ${name.toUpperCase()} TO '0'`,
        `RESET ${name}`,
        `SELECT set_config('${name}', '0', false)`,
        `SELECT set_config('${name}', '0', true)`,
      ];
      expect(await outcomes(client, ...texts)).toEqual(texts.map(() => '42501'));
      const bound = await client.exchange(msg.run('SELECT set_config($1, $2, false)', [name, 0]), msg.sync());
      expect(errorOf(bound)).toMatchObject({ code: '42501', message: `permission denied to set parameter "${name}"` });
      await expect(as('web', mode, `-c ${name}=0`)).rejects.toMatchObject({ code: '42501' });
    }
    expect(await outcomes(client, COSTLY)).toEqual(['54001']);
  });

  test('a change under a computed name has no effect for such a user', async () => {
    const client = await as('web');
    await client.query(`DO $$BEGIN EXECUTE 'SET ${OWN} = 0'; END$$`);
    await client.query("SELECT set_config('plan_filter.' || 'statement_cost_limit', '0', false)");
    expect(await outcomes(client, COSTLY)).toEqual(['54001']);
    expect(await client.value(`SHOW ${OWN}`)).toBe('100');
  });

  test.each(['root', 'keeper'])('%s may change a limit, for its own session alone', async (user) => {
    const [client, other] = [await as(user), await as(user)];
    const changes = [
      [`SET ${OWN} = 0`, `RESET ${OWN}`],
      ['SET plan_filter.statement_cost_limit TO 1e6', 'SET plan_filter.statement_cost_limit TO DEFAULT'],
      [`SELECT set_config('${OWN}', '5000', false)`, 'DISCARD ALL'],
    ];
    for (const [raise = '', undo = ''] of changes) {
      expect(await outcomes(client, raise, COSTLY)).toEqual(['ok', 'ok']);
      expect(await outcomes(other, COSTLY)).toEqual(['54001']);
      expect(await outcomes(client, undo, COSTLY)).toEqual(['ok', '54001']);
    }
    expect(await outcomes(client, `SET ${OWN} = 'much'`, `SET ${OWN} = -1`)).toEqual(['22023', '22023']);
    expect(await outcomes(client, `SET LOCAL ${OWN} = 0; ${COSTLY}`, COSTLY)).toEqual(['ok', '54001']);
    expect(await outcomes(client, `BEGIN; SET LOCAL ${OWN} = 0; COMMIT; ${COSTLY}`)).toEqual(['54001']);
    expect(await outcomes(client, `SET ${OWN} = 0`, `RESET ${OWN}; ${COSTLY}`)).toEqual(['ok', '54001']);
    expect(await outcomes(await as(user, mode, `-c ${OWN}=0`), COSTLY)).toEqual(['ok']);
    expect(await outcomes(await as(user, `open_${mode}`, `-c ${OWN}=50`), COSTLY)).toEqual(['54001']);
  });

  inBlocks('SET LOCAL and RESET count at once, and until the transaction ends', async () => {
    const client = await as('root');
    expect(await outcomes(client, 'BEGIN', `SET LOCAL ${OWN} = 0`, COSTLY, 'COMMIT')).not.toContain('54001');
    expect(
      await outcomes(client, COSTLY, `SET ${OWN} = 0`, 'BEGIN', `RESET ${OWN}`, COSTLY, 'ROLLBACK', COSTLY),
    ).toEqual(['54001', 'ok', 'ok', 'ok', '54001', 'ok', 'ok']);
  });

  test('limits stored by ALTER DATABASE and ALTER ROLE reach a warm pool', async () => {
    const role = `stored_${mode}`;
    const comesTo = (code: string, sql = COSTLY) =>
      waitFor(async () => {
        const client = await as(role, `open_${mode}`);
        return codeOf(await client.query(sql).finally(() => client.end())) === code;
      });
    await comesTo('ok');
    try {
      await primary.sql('ALTER DATABASE postgres SET plan_filter.statement_cost_limit = 100');
      await comesTo('54001');
      await primary.sql(`ALTER ROLE ${role} SET plan_filter.statement_cost_limit = 1e6`);
      await comesTo('ok');
      await primary.sql(`ALTER ROLE ${role} IN DATABASE postgres SET plan_filter.transaction_cost_limit = 100`);
      await comesTo('54001', COSTLY_WRITE);
      await primary.sql(`ALTER ROLE ${role} SET plan_filter.filter_select_only = on`);
      await comesTo('ok', COSTLY_WRITE);
    } finally {
      await primary.sql('ALTER DATABASE postgres RESET ALL');
    }
    const client = await as(role, `open_${mode}`);
    expect(errorOf(await client.query(COSTLY))?.message).toBe('transaction cost limit exceeded');
  });

  test('log mode refuses nothing, and reports the shape without its values', async () => {
    const client = await as('watched');
    const sql = `SELECT count(*) AS logged_${mode} FROM orders WHERE note <> 'private'`;
    for (const text of [sql, sql, `SELECT 1; ${sql}`]) expect(await client.value(text)).toBe('20000');
    const row = await costsOf(`logged_${mode}`);
    expect(row).toMatchObject({ calls: '3', over_limit: '3', refused: '0' });
    expect(row?.query).toBe(`select count (*) as logged_${mode} from orders where note <> ?`);
    expect(Number(row?.highest_cost)).toBeGreaterThan(300);
    await pgweir.waitForLog(`plan cost limit exceeded (allowed shape ${row?.fingerprint}`);
    expect(pgweir.logsMatching('private')).toEqual([]);
  });

  test('a shape on the allow list may cost any amount', async () => {
    const client = await as('web');
    const report = (word: string) => `SELECT count(*) AS allowed_${mode} FROM orders WHERE note <> '${word}'`;
    expect(await outcomes(client, report('a'))).toEqual(['54001']);
    const row = await costsOf(`allowed_${mode}`);
    expect(row).toMatchObject({ calls: '1', over_limit: '1', refused: '1' });
    await pgweir.rewriteConfig({ settings: { cost_limit_allow: `0123456789abcdef, ${row?.fingerprint}` } });
    await pgweir.console('RELOAD');
    expect(await outcomes(client, report('a'), `${report('b')};`, `SELECT 1; ${report('c')}`, COSTLY)).toEqual([
      'ok',
      'ok',
      'ok',
      '54001',
    ]);
  });

  test('EXPLAIN (PGWEIR) gives the cost and the verdict', async () => {
    const line = async (user: string, sql: string, database?: string) =>
      (await as(user, database)).value(`EXPLAIN (PGWEIR) ${sql}`);
    expect(await line('web', CHEAP)).toMatch(/^Cost: 8\.\d\d \(within the limit\)$/);
    expect(await line('web', COSTLY)).toMatch(/^Cost: \d{3}\.\d\d \(plan cost limit exceeded\)$/);
    expect(await line('web', 'SELECT nothing')).toBe('Cost: not known (column "nothing" does not exist)');
    expect(await line('writer', COSTLY_WRITE)).toBe('Cost: not held to the limit');
    if (mode !== 'session')
      expect(await line('web', COSTLY, `open_${mode}`)).toBe('Cost: not checked (no limit is set)');
  });
});
