import { execFileSync } from 'node:child_process';
import { closeSync, constants, openSync, readFileSync, readSync, renameSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { datagramSender } from '../../src/telemetry/datagram.ts';
import { configureLog, type LogOptions, log } from '../../src/telemetry/log.ts';
import { descriptorWriter } from '../../src/telemetry/log-descriptor.ts';
import { listenForDatagrams } from './datagrams.ts';
import { folder } from './files.ts';

afterEach(() => {
  configureLog({ quiet: true });
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

function logToFile(options: LogOptions = {}): { file: string; lines(): string[] } {
  const file = `${folder().path}/log`;
  configureLog({ quiet: true, file, ...options });
  return { file, lines: () => readFileSync(file, 'utf8').split('\n').slice(0, -1) };
}

test.each([
  ['UTC', '09:30:00.007 UTC'],
  ['Asia/Kolkata', '15:00:00.007 +0530'],
  ['America/New_York', '04:30:00.007 -05'],
])('in %s a line is in the file at once, in the form of PgBouncer', (zone, time) => {
  const { lines } = logToFile();
  log.debug('not asked for');
  vi.stubEnv('TZ', zone);
  vi.setSystemTime(`2026-01-${10 + zone.length}T09:30:00.007Z`);
  log.warn('100%s sure', { connection: 'C-1: db/ann@h:1' });
  expect(lines()).toEqual([`2026-01-${10 + zone.length} ${time} [${process.pid}] WARNING C-1: db/ann@h:1 100%s sure`]);
});

test('no part of a message can start a line or steer a terminal', () => {
  const { lines } = logToFile();
  log.info('a\nLOG forged\u2028\x1b[2J', { connection: 'C-1: x\ry' });
  expect(lines().map((line) => line.split('] LOG ')[1])).toEqual(['C-1: x\\ry a\\nLOG forged\\u2028\\u001b[2J']);
});

test('JSON lines hold the level, the fields and the message as it was', () => {
  const { lines } = logToFile({ format: 'json', verbose: true });
  log.debug('a\nb %s', { connection: 'S-2' });
  expect(lines().map((line) => JSON.parse(line))).toEqual([
    { level: 'debug', time: expect.stringMatching(/Z$/), pid: process.pid, connection: 'S-2', msg: 'a\nb %s' },
  ]);
});

test('configuring again lets a rotated file go, and a failure changes nothing', () => {
  const { file, lines } = logToFile();
  log.info('old');
  renameSync(file, `${file}.1`);
  configureLog({ quiet: true, file });
  expect(() => configureLog({ file: `${file}/under-a-file` })).toThrow(/^cannot open logfile: /);
  log.info('new');
  expect(lines()).toEqual([expect.stringMatching(/LOG new$/)]);
});

test.runIf(process.platform === 'linux')('a pipe that nobody reads loses lines, and serves again once drained', () => {
  const pipe = `${folder().path}/pipe`;
  execFileSync('mkfifo', [pipe]);
  const fd = openSync(pipe, constants.O_RDWR | constants.O_NONBLOCK);
  const put = descriptorWriter(fd);
  const buffer = Buffer.alloc(4 << 20);
  put('x'.repeat(buffer.length));
  put('lost\n');
  readSync(fd, buffer);
  put('next\n');
  expect(buffer.toString('utf8', 0, readSync(fd, buffer))).toBe('\nnext\n');
  closeSync(fd);
});

test.runIf(datagramSender())('syslog gets the priority, the name and the message', async () => {
  const socket = `${folder().path}/syslog`;
  const received = await listenForDatagrams(socket);
  configureLog({ quiet: true, syslog: { ident: 'weir', facility: 'local1', socket } });
  log.warn('low water', { connection: 'C-1:' });
  expect(received()).toEqual([
    expect.stringMatching(/^<140>\w{3} [ \d]\d \d\d:\d\d:\d\d weir\[\d+\]: C-1: low water$/),
  ]);
});
