import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseStatement } from '../../src/admin/parse.ts';
import { Portals } from '../../src/admin/portals.ts';
import { COMMANDS } from '../../src/admin/table.ts';
import { DEFAULT_SETTINGS } from '../../src/config/settings.ts';
import { ClientError } from '../../src/protocol/errors.ts';
import { ProtocolError, Reader } from '../../src/protocol/reader.ts';
import { msg } from '../harness/messages.ts';
import { attempt, damaged, edited, fuzz, soupOf, stretched, unlessHung } from './fuzzing.ts';

const VALID = ['SHOW POOLS;', "SET verbose = '1' -- note", '/* a */ PAUSE "a ""b"""', 'FLUSH CACHE app'];
const PIECES = [...' \n;="\'*/-\0é', '""', "''", '/*', '*/', '--', '/* ', 'a '];

const parse = (text: string) => attempt(() => parseStatement(text, DEFAULT_SETTINGS), ClientError);

test('every command is found in any case and spacing, with the words that were quoted into it', () => {
  const gap = fc.constantFrom(' ', '\n\t', ' /* ; " */ ', " -- ; '\n", ' /**/');
  const word = fc.tuple(fc.oneof(fc.string({ unit: 'binary' }), soupOf(PIECES, 4)), fc.constantFrom('"', "'"));
  const words = fc.array(word, { minLength: 3, maxLength: 3 });
  const property = fc.property(fc.constantFrom(...COMMANDS), gap, words, fc.boolean(), (command, space, all, lower) => {
    const given = all.slice(0, command.takes?.split(' ').length ?? 0);
    const quoted = given.map(([text, quote]) => quote + text.replaceAll(quote, quote + quote) + quote);
    const name = lower ? command.name.toLowerCase() : command.name;
    const text = ['', ...name.split(' '), ...quoted, ';'].join(space);
    expect(parse(text)).toEqual({ command, words: given.map(([each]) => each) });
  });
  return fuzz(property, 700);
});

function expectBounded(outcome: ReturnType<typeof parse>) {
  if (outcome instanceof Error) expect(outcome.message.length).toBeLessThan(200);
  else expect(outcome?.words.length ?? 0).toBeLessThanOrEqual(outcome?.command.takes?.split(' ').length ?? 0);
}

test('a damaged command has no more words than it takes, or gets a short error', () => {
  const text = edited(fc.constantFrom(...VALID), soupOf(PIECES, 3));
  return fuzz(
    fc.property(text, (each) => expectBounded(parse(each))),
    2000,
  );
});

test('no long run of characters holds up the parser', () => {
  const property = fc.property(stretched(VALID, PIECES, 64 * 1024), ({ text }) =>
    expectBounded(unlessHung(() => parse(text()))),
  );
  return fuzz(property, 40);
});

test('a damaged message of the extended protocol gets whole replies, or an error', () => {
  const steps = [
    [msg.parse('SHOW POOLS', 's'), (portals, body) => portals.parse(body, DEFAULT_SETTINGS)],
    [msg.bind({ statement: 's', portal: 'p', resultFormats: [1] }), (portals, body) => portals.bind(body)],
    [msg.describe('P', 'p'), (portals, body) => portals.describe(body)],
    [msg.describe('S', 's'), (portals, body) => portals.describe(body)],
    [msg.close('S', 's'), (portals, body) => portals.close(body)],
  ] satisfies [Buffer, (portals: Portals, body: Reader) => Buffer][];
  const bodies = fc.tuple(...steps.map(([message]) => damaged(fc.constant(message.subarray(5)))));
  const property = fc.property(bodies, (list) => {
    const portals = new Portals();
    for (const [i, [, answer]] of steps.entries()) {
      const reply = attempt(() => answer(portals, new Reader(list[i] as Buffer)), ClientError, ProtocolError);
      if (reply instanceof Error) continue;
      let end = 0;
      while (end < reply.length) end += 1 + reply.readUInt32BE(end + 1);
      expect(end).toBe(reply.length);
    }
  });
  return fuzz(property, 700);
});
