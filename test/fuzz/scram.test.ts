import fc from 'fast-check';
import { expect, test } from 'vitest';
import { AuthError } from '../../src/auth/auth-error.ts';
import { challengeWithScram } from '../../src/auth/client-scram.ts';
import { authenticationRequest, Request } from '../../src/auth/messages.ts';
import {
  parseClientFinal,
  parseClientFirst,
  parseServerFinal,
  parseServerFirst,
} from '../../src/auth/scram-messages.ts';
import { logInToServer } from '../../src/auth/server-login.ts';
import type { Channel, Message } from '../../src/protocol/channel.ts';
import { ServerError } from '../../src/protocol/errors.ts';
import { ClosedError } from '../../src/protocol/link-channel.ts';
import { attempt, bytesOf, edited, field, fuzz, soupOf, stretched, unlessHung } from './fuzzing.ts';

const KEY = `${'A'.repeat(43)}=`;
const PARSERS = [parseClientFirst, parseServerFirst, parseClientFinal, parseServerFinal];
const VALID = ['n,,n=ann,r=abc,x=1', 'r=abc,s=c2FsdA==,i=4096,x=1', `c=biws,r=abc,x=1,p=${KEY}`, `v=${KEY},x=1`];
const PIECES = [',', '=', ',p=', ',r=', ',x=1', 'A', '0', '\0', '\n'];

/** One direction of a connection. A reader that would wait for ever is told that it has closed. */
class Pipe {
  private readonly queue: (Message | undefined)[] = [];
  private wake = () => {};

  put(message: Message | undefined) {
    this.queue.push(message);
    this.wake();
  }

  async take(): Promise<Message> {
    while (this.queue.length === 0) await new Promise<void>((resolve) => (this.wake = resolve));
    const message = this.queue.shift();
    if (message === undefined) throw new ClosedError('closed');
    return message;
  }
}

/** Both of pgweir's parts against each other. `alter` gets the body of each message, and its place in the exchange. */
async function logIn(password: string, alter: (body: string, place: number) => string) {
  const [toServer, toClient] = [new Pipe(), new Pipe()];
  let place = 0;
  const channel = (from: Pipe, to: Pipe): Channel => ({
    read: () => from.take(),
    write: (bytes) => to.put({ type: bytes[0] as number, body: bytesOf(alter(bytes.toString('latin1', 5), place++)) }),
  });
  const serve = async (own: Channel) => {
    const subject = { user: 'ann', secret: { kind: 'plain', password } as const, iterations: 2 };
    if ((await challengeWithScram(own, subject, undefined)) === undefined) throw new AuthError('28P01', 'wrong proof');
    own.write(authenticationRequest(Request.Ok));
  };
  const [server, client] = await Promise.allSettled([
    serve(channel(toServer, toClient)).finally(() => toClient.put(undefined)),
    logInToServer(channel(toClient, toServer), { user: 'ann', secret: password }, undefined).finally(() =>
      toServer.put(undefined),
    ),
  ]);
  for (const side of [server, client]) {
    const declared = [AuthError, ServerError, ClosedError];
    if (side.status === 'rejected' && !declared.some((kind) => side.reason instanceof kind)) throw side.reason;
  }
  return { server: server.status, client: client.status };
}

test('any password logs in', () => {
  const property = fc.asyncProperty(fc.string({ unit: 'binary', minLength: 1 }), async (password) => {
    expect(await logIn(password, (body) => body)).toEqual({ server: 'fulfilled', client: 'fulfilled' });
  });
  return fuzz(property, 150);
});

test('no change to a message that the proofs cover lets a login through', async () => {
  const junk = fc.oneof(soupOf(PIECES, 2), field(0, 3));
  const change = fc.record({
    target: fc.integer({ min: 1, max: 4 }),
    place: fc.noBias(fc.nat()),
    cut: fc.nat(4),
    junk,
  });
  const property = fc.asyncProperty(change, async ({ target, place, cut, junk }) => {
    // The ends of a signature are left out: base64 has spare bits there, and an extension after it is not signed.
    const meaningOf = (body: string) => (target < 3 ? body : body.replace(/([pv]=[^,]{42}).=(,.*)?$/s, '$1'));
    let changed = false;
    const { client } = await logIn('secret', (body, index) => {
      if (index !== target) return body;
      const at = place % body.length;
      const altered = body.slice(0, at) + junk + body.slice(at + cut);
      changed = meaningOf(altered) !== meaningOf(body);
      return altered;
    });
    fc.pre(changed);
    expect(client).toBe('rejected');
  });
  return fuzz(property, 600);
});

test('a damaged message is refused, or gives only parts of itself', () => {
  const property = fc.property(edited(fc.constantFrom(...VALID), soupOf(PIECES, 3)), (text) => {
    const results = PARSERS.map((parse) => attempt<object>(() => parse(text), AuthError));
    const accepted = results.filter((result) => !(result instanceof Error));
    expect(accepted.length).toBeLessThanOrEqual(1);
    for (const part of accepted.flatMap(Object.values)) if (typeof part === 'string') expect(text).toContain(part);
  });
  return fuzz(property, 1000);
});

test('no long run of characters holds up a parser', () => {
  const property = fc.property(stretched(VALID, PIECES), ({ text }) => {
    const results = unlessHung(() => PARSERS.map((parse) => attempt<object>(() => parse(text()), AuthError)));
    expect(results.filter((result) => result instanceof AuthError).length).toBeGreaterThanOrEqual(3);
  });
  return fuzz(property, 40);
});
