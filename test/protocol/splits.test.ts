import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { dial, differential, msg, rowsOf, startCluster, startPgweir, startRelay } from '../harness/index.ts';
import { MODES } from './modes.ts';

const cluster = await startCluster();
await cluster.primary.sql('CREATE TABLE sink (v text)');
const SEED = Number(process.env.PGWEIR_TEST_SEED ?? 1);

/** Each is answered with exactly one ReadyForQuery. */
const EXCHANGES = {
  rows: (size: number) => [msg.query(`SELECT n, repeat('x', ${size}) FROM generate_series(1, 3) n`)],
  longText: (size: number) => [msg.query(`SELECT length('${'é'.repeat(size)}')`)],
  bound: (size: number) => [msg.run('SELECT $1::text', ['Z\u0005'.repeat(size)]), msg.sync()],
  suspended: () => [msg.parse('SELECT generate_series(1, 5)'), msg.bind(), msg.execute('', 2), msg.flush(), msg.sync()],
  named: (size: number) => [
    msg.close('S', 's'),
    msg.parse(`SELECT $1::int + ${size}`, 's'),
    msg.describe('S', 's'),
    msg.bind({ statement: 's', values: [1] }),
    msg.execute(),
    msg.sync(),
  ],
  error: (size: number) => [msg.run('SELECT $1::int', [`x${'y'.repeat(size)}`]), msg.run('SELECT 1'), msg.sync()],
  notice: (size: number) => [msg.query(`DO $$BEGIN RAISE NOTICE '%', repeat('n', ${size}); END$$`)],
  parameter: (size: number) => [msg.query(`SET application_name = 'size ${size}'`)],
  copyIn: (size: number) => [msg.query('COPY sink FROM STDIN'), msg.copyData(`${'c'.repeat(size)}\n`), msg.copyDone()],
  copyOut: (size: number) => [msg.query(`COPY (SELECT repeat('c', ${size})) TO STDOUT`)],
  begin: () => [msg.query('BEGIN')],
  commit: () => [msg.query('COMMIT')],
};

const kind = fc.constantFrom(...(Object.keys(EXCHANGES) as (keyof typeof EXCHANGES)[]));
const script = (maxSize: number) => fc.array(fc.tuple(kind, fc.nat(maxSize)), { minLength: 1, maxLength: 8 });
const sizes = (piece: fc.Arbitrary<number>) => fc.array(piece, { minLength: 1, maxLength: 6 });
const tiny = fc.integer({ min: 1, max: 12 });
const mixed = fc.tuple(sizes(tiny), fc.integer({ min: 2000, max: 70_000 })).map(([small, large]) => [...small, large]);

describe.each(MODES)('in %s mode', async (mode) => {
  const relay = await startRelay(cluster.primary);
  const pgweir = await startPgweir({ cluster, server: relay, settings: { pool_mode: mode, default_pool_size: 1 } });

  test('a whole session works at one byte for each write, on both sides', async () => {
    relay.split = [1];
    const client = await dial(pgweir);
    const startup = msg.startup({ user: 'postgres', database: 'postgres' });
    await client.sendSplit(msg.sslRequest(), [1]);
    expect((await client.readBytes(1)).toString()).toBe('N');
    await client.sendSplit(startup, [1]);
    await client.readUntil('Z');
    await client.sendSplit(Buffer.concat([msg.query('SELECT 1'), msg.run('SELECT $1', ['two']), msg.sync()]), [1]);
    expect(rowsOf(await client.readUntil('Z', 2))).toEqual([['1'], ['two']]);
  });

  test.for([
    ['small messages in tiny pieces', script(40), sizes(tiny)],
    ['large messages in pieces of any size', script(150_000), mixed],
  ] as const)('replies do not depend on where the bytes are cut: %s', async ([, scripts, cuts]) => {
    const property = fc.asyncProperty(scripts, cuts, cuts, async (steps, clientCuts, serverCuts) => {
      relay.split = serverCuts;
      const bytes = Buffer.concat(steps.flatMap(([name, size]) => EXCHANGES[name](size)));
      await differential(pgweir, async (client) => {
        await client.sendSplit(bytes, clientCuts);
        await client.readUntil('Z', steps.length);
      });
    });
    await fc.assert(property, { seed: SEED, numRuns: 30 });
  });
});
