import { describe, expect, test } from 'vitest';
import { errorsOf, msg } from '../harness/index.ts';
import { modelSeeds } from '../session/model/model.ts';
import { Random } from '../session/model/random.ts';
import { openShop } from './shop.ts';

const { primary, pgweir } = await openShop(
  {
    settings: { result_cache: 1 },
    users: { forgetful: { cost_verdict_ttl: 0 }, summed: { transaction_cost_limit: 1e6 } },
  },
  ['forgetful', 'summed'],
);

const ROUNDS = 40;
/** Only customer 0 is costly, and only a run for customer 0 moves the sequence. */
const byCustomer = (value: string) =>
  `SELECT CASE WHEN count(note) > 1 THEN nextval('counter') END FROM orders WHERE customer = ${value}`;
const SURROUNDINGS = [
  'BEGIN',
  'BEGIN ISOLATION LEVEL REPEATABLE READ',
  'COMMIT',
  'COMMIT AND CHAIN',
  'ROLLBACK',
  'ROLLBACK',
  'SAVEPOINT s',
  'ROLLBACK TO s',
  'SET work_mem = 2048',
  'SET LOCAL search_path = public',
  "SELECT set_config('app.tenant', 'a', true)",
  'RESET ALL',
  'CREATE TEMP TABLE IF NOT EXISTS own ()',
  'DISCARD TEMP',
  "DO $$ BEGIN EXECUTE 'SELECT 1'; END $$",
  'SELECT 1 / 0',
  'SELECT note FROM orders WHERE id = 7',
];

/** Bytes that get one ReadyForQuery. */
function requestOf(random: Random) {
  let costly = false;
  const customer = () => {
    const value = random.pick(['0', '10', '20']);
    costly ||= value === '0';
    return value;
  };
  const text = () =>
    random.oneIn(2)
      ? random.pick(SURROUNDINGS)
      : random.pick([byCustomer, (value: string) => `EXECUTE in_sql(${value})`])(customer());
  const step = () =>
    random.pick([
      () => msg.run(text()),
      () => msg.run(text()),
      () => msg.run(byCustomer('$1'), [customer()]),
      () => Buffer.concat([msg.bind({ statement: 'named', values: [customer()] }), msg.execute(), msg.flush()]),
    ])();
  const bytes = random.pick([
    () => msg.query(text()),
    () => msg.query(text()),
    () => msg.query(random.some(3, text).join('; ')),
    () => Buffer.concat([...random.some(3, step), msg.sync()]),
  ])();
  return { bytes, costly };
}

describe.each(['session', 'transaction'])('in %s mode', (database) => {
  test.each(modelSeeds(3))(
    'among random requests no costly one runs and no other is refused, seed %i',
    async (seed) => {
      const random = new Random(seed);
      const client = await pgweir.connect({ database, user: ['web', 'forgetful', 'summed'][seed % 3] });
      await client.rows(`PREPARE in_sql(int) AS ${byCustomer('$1')}`);
      await client.exchange(msg.parse(byCustomer('$1'), 'named'), msg.sync());
      let refusals = 0;
      for (let round = 0; round < ROUNDS; round++) {
        const pipeline = random.some(3, () => requestOf(random));
        client.send(...pipeline.map(({ bytes }) => bytes));
        for (const { bytes, costly } of pipeline) {
          const refused = errorsOf(await client.readUntil('Z')).some(({ code }) => code === '54001');
          expect(refused && !costly, JSON.stringify(`${bytes}`)).toBe(false);
          refusals += Number(refused);
        }
        const sent = JSON.stringify(pipeline.map(({ bytes }) => `${bytes}`));
        expect(await primary.value('SELECT is_called FROM counter'), sent).toBe(false);
      }
      expect(refusals).toBeGreaterThan(0);
    },
  );
});
