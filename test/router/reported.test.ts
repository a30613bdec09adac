import { expect, test } from 'vitest';
import { SettingSet } from '../../src/pool/setting-set.ts';
import { Client } from '../../src/session/client.ts';

const reportOf = (in_hot_standby: string, TimeZone: string) =>
  new SettingSet(new Map(Object.entries({ in_hot_standby, TimeZone })));

test("moving between a primary and a replica keeps what is derived from a client's settings", () => {
  const written: string[] = [];
  const client = new Client(
    { write: (bytes: Buffer) => written.push(bytes.toString('latin1', 5)) } as never,
    {} as never,
  );
  client.report(reportOf('off', 'UTC'));
  const { reported } = client;
  written.length = 0;

  for (const standby of ['on', 'on', 'off', 'on']) client.report(reportOf(standby, 'UTC'));
  expect(client.reported).toBe(reported);
  client.report(reportOf('off', 'Japan'));
  client.report(reportOf('on', 'UTC'));
  expect(written).toEqual(['TimeZone\0Japan\0', 'TimeZone\0UTC\0']);
});
