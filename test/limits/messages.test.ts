import { expect, test } from 'vitest';
import { dial, errorOf, frame, msg, rowsOf, startCluster, typesOf, waitFor } from '../harness/index.ts';
import { exceeded, headOf, lastWords, MB, startCapped, times } from './capped.ts';

const cluster = await startCluster();
const pgweir = await startCapped(cluster);

const violation = (message: string) => ({ severity: 'FATAL', code: '08P01', message });

test.for([
  ['Query', 'Q', 1024 * MB, violation('invalid message length 1073741823')],
  ['Bind', 'B', 1024 * MB, violation('invalid message length 1073741823')],
  ['CopyData', 'd', 1024 * MB, violation('invalid message length 1073741823')],
  ['Describe', 'D', 10_002, violation('invalid message length 10001')],
  ['Parse', 'P', 256 * MB + 1, exceeded('FATAL', 'the size of a Parse', 256 * MB)],
] as const)('a %s that is too long is refused by its first five bytes', ([, type, size, error]) =>
  pgweir.besideOthers(async (client) => {
    client.send(headOf(type, size));
    expect(await lastWords(client)).toMatchObject(error);
  }),
);

test('max_packet_size lets a message of that size through, and no longer one', async () => {
  const strict = await startCapped(cluster, { settings: { max_packet_size: 5000 } });
  await strict.besideOthers(async (client) => {
    expect(await client.value('SELECT 1'.padEnd(5000 - 6))).toBe('1');
    client.send(headOf('Q', 5001));
    expect(await lastWords(client)).toMatchObject(exceeded('FATAL', 'the size of a message (max_packet_size)', 5000));
  });
});

test.for([
  ['Query', (text: string) => msg.query(`SELECT length('${text}')`)],
  ['Bind', (text: string) => Buffer.concat([msg.run('SELECT length($1)', [text]), msg.sync()])],
  ['Parse', (text: string) => Buffer.concat([msg.run(`SELECT length('${text}')`), msg.sync()])],
] as const)('a %s of 20 MB is answered', ([, request]) =>
  pgweir.besideOthers(async (client) => {
    expect(rowsOf(await client.exchange(request('x'.repeat(20 * MB))))).toEqual([[`${20 * MB}`]]);
  }),
);

test('a pipeline far longer than pgweir reads ahead is answered in full, in order', () =>
  pgweir.besideOthers(async (client) => {
    const runs = times(30_000, (i) => Buffer.concat([msg.bind({ values: [i] }), msg.execute()]));
    const replies = await client.exchange(msg.parse('SELECT $1::int'), Buffer.concat(runs), msg.sync());
    expect(rowsOf(replies).join()).toBe(times(30_000, String).join());
  }));

test('a statement may have the 65,535 parameters that the protocol has room for', () =>
  pgweir.besideOthers(async (client) => {
    const sql = `SELECT cardinality(ARRAY[${times(65_535, (i) => `$${i + 1}`)}]::int[])`;
    const bind = frame('B', '\0\0\0\0', Buffer.of(0xff, 0xff), '\0\0\0\x017'.repeat(65_535), '\0\0');
    expect(rowsOf(await client.exchange(msg.parse(sql), bind, msg.execute(), msg.sync()))).toEqual([['65535']]);
  }));

test('a startup packet may have 10,000 bytes, and no more', () =>
  pgweir.besideOthers(async () => {
    const packet = (length: number) => msg.startup({ user: 'postgres', 'a.b': 'x'.repeat(length) });
    const room = 4 + 10_000 - packet(0).length;
    const [fitting, over] = [await dial(pgweir), await dial(pgweir)];
    expect(errorOf(await fitting.exchange(packet(room)))).toBeUndefined();
    over.send(packet(room + 1).subarray(0, 4));
    expect(await over.readToEnd()).toEqual([]);
    await pgweir.waitForLog('invalid length of startup packet: 10005');
  }));

test.for([
  ['user', 128, 'username too long'],
  ['database', 64, 'database name too long'],
] as const)('a %s name of %i bytes is refused', async ([name, length, message]) => {
  await expect(pgweir.connect({ [name]: 'x'.repeat(length) })).rejects.toMatchObject({ code: '42622', message });
});

test.for([
  ['plain', 65_535],
  ['scram-sha-256', 2048],
] as const)('under %s, an answer of over %i bytes is refused by its first five', async ([method, limit]) => {
  const guarded = await startCapped(cluster, { settings: { auth_type: method } });
  await guarded.besideOthers(async () => {
    const client = await dial(guarded);
    client.send(msg.startup({ user: 'postgres' }));
    await client.readUntil('R');
    client.send(headOf('p', 5 + limit + 1));
    expect(await lastWords(client)).toMatchObject(violation(`a message of ${limit + 6} bytes is too long here`));
  });
});

test('past the limit on logins in progress the oldest is closed, and a client that is ready gets in', async () => {
  const crowded = await startCapped(cluster, { settings: { max_client_conn: 10, log_pooler_errors: 0 } });
  const arrivals = async () =>
    Number((await crowded.admin.rows('SHOW LISTS')).find(({ list }) => list === 'login_clients')?.items);
  await crowded.besideOthers(async () => {
    const oldest = await dial(crowded);
    // One at a time, so that the listen queue cannot overflow and reorder them.
    for (let i = 1; i < 1010; i++) (await dial(crowded)).send(msg.startup({ user: 'x'.repeat(9000) }).subarray(0, -1));
    await waitFor(async () => (await arrivals()) === 1010);
    expect(oldest.isClosed).toBe(false);
    await dial(crowded);
    const error = { severity: 'FATAL', code: '53300', message: 'too many logins in progress' };
    expect(await lastWords(oldest)).toMatchObject(error);
    expect(await arrivals()).toBe(1010);
  });
});

test('the console refuses a message of over 64 kB, and more than 1,000 statements or portals', () =>
  pgweir.besideOthers(async () => {
    const client = await pgweir.connect({ database: 'pgweir' });
    const binds = times(1001, (i) => msg.bind({ portal: `p${i}` }));
    const bound = await client.exchange(msg.parse('SHOW VERSION'), ...binds, msg.sync());
    expect(errorOf(bound)).toMatchObject(exceeded('ERROR', 'the number of portals', 1000));
    const parses = times(1001, (i) => msg.parse('SHOW VERSION', `s${i}`));
    const parsed = await client.exchange(msg.close('S'), ...parses, msg.sync());
    expect(typesOf(parsed)).toBe(`3${'1'.repeat(1000)}EZ`);
    expect(errorOf(parsed)).toMatchObject(exceeded('ERROR', 'the number of statements', 1000));
    client.send(headOf('Q', 65_542));
    expect(await lastWords(client)).toMatchObject(violation('a message of 65542 bytes is too long here'));
  }));
