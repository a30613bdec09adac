/** Well-formed messages, for the fuzzers to cut up and damage. */
import fc from 'fast-check';
import { frame, int16, int32, msg, reply } from '../harness/messages.ts';

const name = fc.constantFrom('', '', 'a', 'b');
const sql = fc.constantFrom(
  ...['SELECT 1', 'SELECT $1::text', 'SELECT v FROM t WHERE id = 1', 'BEGIN', 'COMMIT', 'SELECT 1; SELECT 2', ''],
  ...["SET application_name = 'fuzz'", 'PREPARE a AS SELECT 1', 'DEALLOCATE a', 'COPY t FROM STDIN', 'SHOW pool_nodes'],
  "SELECT set_config($1, 'x', false)",
);
const values = fc.array(fc.option(fc.string({ maxLength: 4 })), { maxLength: 2 });
const kind = fc.constantFrom('S' as const, 'P' as const);

export const clientMessage: fc.Arbitrary<Buffer> = fc.oneof(
  sql.map(msg.query),
  fc.tuple(sql, name).map(([text, statement]) => msg.parse(text, statement)),
  fc.record({ statement: name, portal: name, values }).map(msg.bind),
  fc.tuple(sql, values).map(([text, list]) => Buffer.concat([msg.run(text, list), msg.sync()])),
  fc.tuple(kind, name).map((target) => msg.describe(...target)),
  fc.tuple(kind, name).map((target) => msg.close(...target)),
  fc.tuple(name, fc.nat(2)).map((portal) => msg.execute(...portal)),
  fc.constantFrom(msg.sync(), msg.flush(), msg.copyData('9\tx\n'), msg.copyDone(), msg.copyFail('no')),
  fc.constant(msg.functionCall(2026)),
);

/** Some rows are long enough to stream. */
const row = fc
  .oneof({ arbitrary: fc.nat(20), weight: 30 }, { arbitrary: fc.constantFrom(32_756, 32_757, 40_000), weight: 1 })
  .map((length) => reply.dataRow('x'.repeat(length)));
const notice = frame('N', 'SNOTICE\0Mnote\0\0');
const error = reply.error('ERROR', '22012', 'division by zero');
const rows = fc.array(fc.oneof(row, row, fc.constant(notice)), { maxLength: 4 });
const done = reply.commandComplete('SELECT 1');

export interface Exchange {
  /** The types of the client's messages. */
  readonly sent: string;
  readonly replies: Buffer;
}

const exchange = (sent: string, ...replies: Buffer[]): Exchange => ({ sent, replies: Buffer.concat(replies) });
const READY = reply.readyForQuery();

export const anyExchange: fc.Arbitrary<Exchange> = fc.oneof(
  rows.map((list) => exchange('Q', reply.rowDescription('a'), ...list, done, READY)),
  rows.map((list) => exchange('PBES', frame('1'), frame('2'), ...list, done, READY)),
  rows.map((list) => exchange('BECS', frame('2'), ...list, error, READY)),
  fc.constantFrom(
    exchange('PDS', frame('1'), frame('t', int16(1), int32(25)), frame('n'), READY),
    exchange('Q', error, reply.readyForQuery('E')),
    exchange('Q', frame('H', '\0\0\0'), frame('d', 'a\n'), frame('c'), done, READY),
    exchange('F', frame('V', int32(-1)), READY),
    exchange('', frame('A', int32(7), 'channel\0payload\0')),
  ),
);
