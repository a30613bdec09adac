import { expect, test } from 'vitest';
import {
  type Address,
  type Client,
  closeGate,
  comparable,
  connect,
  dial,
  errorOf,
  freePort,
  int32,
  msg,
  parametersOf,
  startCluster,
  startPgweir,
} from '../harness/index.ts';
import { inEachMode } from './modes.ts';

const cluster = await startCluster();
const { primary } = cluster;
const serverSpeaks32 = Number(await primary.value('SHOW server_version_num')) >= 180_000;
const negotiationOf = ({ greeting }: Client) => greeting.filter(({ type }) => type === 'v');

/** What comes back for a startup packet before the connection closes. */
async function refusalOf(address: Address, packet: Buffer) {
  const client = await dial(address);
  client.send(packet);
  return client.readToEnd();
}

inEachMode(cluster, ({ pgweir }) => {
  test('a client is greeted with the parameters that PostgreSQL reports', async () => {
    const login = { parameters: { application_name: 'greeted', DateStyle: 'German' } };
    const [{ greeting }, direct] = [await pgweir.connect(login), await connect(primary, login)];
    expect(comparable(greeting).sort()).toEqual(comparable(direct.greeting).sort());
    expect(parametersOf(greeting)).toMatchObject({ application_name: 'greeted', DateStyle: 'German, DMY' });
  });

  test('GSS encryption and then TLS are declined, and the login goes on', async () => {
    const client = await dial(pgweir);
    for (const request of [msg.gssEncRequest(), msg.sslRequest()]) {
      client.send(request);
      expect((await client.readBytes(1)).toString()).toBe('N');
    }
    await client.login();
    expect(await client.value('SELECT 1')).toBe('1');
  });

  test.for([
    { minor: 0, granted: 0 },
    { minor: 2, granted: 2 },
    { minor: 9999, granted: 2 },
  ])('asking for 3.$minor with an unknown option gives 3.$granted and names the option', async ({ minor, granted }) => {
    const login = { protocol: [3, minor] as [number, number], parameters: { '_pq_.unheard_of': 'on' } };
    const client = await pgweir.connect(login);
    const body = Buffer.concat([int32((3 << 16) + granted, 1), Buffer.from('_pq_.unheard_of\0')]);
    expect(client.greeting[0]).toEqual({ type: 'v', body });
    if (serverSpeaks32) expect(negotiationOf(client)).toEqual(negotiationOf(await connect(primary, login)));
    expect(await client.value('SELECT 1')).toBe('1');
  });

  test('protocol 3.0 needs no negotiation, and has a four-byte secret', async () => {
    const client = await pgweir.connect();
    expect([negotiationOf(client), client.key.length]).toEqual([[], 8]);
  });

  test('protocol 3.2 needs no negotiation, and its longer key cancels only when whole', async () => {
    const client = await pgweir.connect({ protocol: [3, 2] });
    expect(negotiationOf(client)).toEqual([]);
    expect(client.key.length).toBeGreaterThan(8);

    const gate = await closeGate(primary);
    const spared = client.query(gate.sql);
    await gate.waiting();
    await client.cancel(pgweir, client.key.subarray(0, 8));
    await gate.open();
    expect(errorOf(await spared)).toBeUndefined();

    const second = await closeGate(primary);
    const cancelled = client.query(second.sql);
    await second.waiting();
    await client.cancel();
    expect(errorOf(await cancelled)?.code).toBe('57014');
  });

  test.for([
    ['protocol 4', msg.startup({ user: 'postgres' }, [4, 0]), '0A000'],
    ['no user', msg.startup({ database: 'postgres' }), '28000'],
  ] as const)('a startup packet with %s is refused with the code PostgreSQL uses', async ([, packet, code]) => {
    for (const address of [primary, pgweir]) {
      expect(errorOf(await refusalOf(address, packet))).toMatchObject({ severity: 'FATAL', code });
    }
  });

  test("a database that the server lacks is refused with the server's own error, every time", async () => {
    const packet = msg.startup({ user: 'postgres', database: 'missing' });
    const direct = await refusalOf(primary, packet);
    expect(errorOf(direct)).toMatchObject({ severity: 'FATAL', code: '3D000' });
    for (let attempt = 0; attempt < 2; attempt++) {
      expect(comparable(await refusalOf(pgweir, packet))).toEqual(comparable(direct));
    }
  });
});

test('a database that is not in the file is refused by name', async () => {
  const pgweir = await startPgweir({ cluster, databases: { postgres: {} } });
  const refusal = { severity: 'FATAL', code: '3D000', message: 'no such database: other' };
  await expect(pgweir.connect({ database: 'other' })).rejects.toMatchObject(refusal);
});

test('a server that is down is reported as such, without waiting for a time limit', async () => {
  const pgweir = await startPgweir({ server: { host: '127.0.0.1', port: await freePort() } });
  await expect(pgweir.connect()).rejects.toMatchObject({
    severity: 'FATAL',
    code: '08001',
    message: expect.stringContaining('server login has been failing'),
  });
});
