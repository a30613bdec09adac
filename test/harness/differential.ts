import { createHash } from 'node:crypto';
import { expect } from 'vitest';
import { type Address, type Client, connect, type Login } from './client.ts';
import type { Pgweir } from './pgweir.ts';
import type { Message } from './replies.ts';

/** `another` logs in one more client at the same place. */
type Script<T> = (client: Client, another: (login?: Login) => Promise<Client>) => Promise<T>;

interface Options {
  /** SQL run on the primary before each side, to give both the same start. */
  before?: string;
  login?: Login;
  /** Letters of further error and notice fields to leave out. */
  ignoreFields?: string;
}

/**
 * Runs `script` against the primary, then through pgweir, and expects each client to have received the same bytes
 * after login. Gives what the script returned through pgweir.
 */
export async function differential<T>(pgweir: Pgweir, script: Script<T>, options: Options = {}): Promise<T> {
  const primary = pgweir.cluster?.primary;
  if (!primary) throw new Error('a differential test needs a pgweir that was started with a cluster');

  const play = async (address: Address) => {
    if (options.before) await primary.sql(options.before, options.login?.database);
    const clients: Client[] = [];
    const another = async (login = options.login) => {
      const client = await connect(address, login);
      client.transcript = [];
      clients.push(client);
      return client;
    };
    const result = await script(await another(), another);
    // This also reads anything that was sent beyond what the script asked for.
    await Promise.all(clients.map((client) => client.end()));
    return { result, replies: clients.map(({ transcript = [] }) => comparable(transcript, options.ignoreFields)) };
  };

  const direct = await play(primary);
  const proxied = await play(pgweir);
  expect(proxied.replies, 'replies through pgweir (+) and from PostgreSQL (-)').toEqual(direct.replies);
  return proxied.result;
}

/** A readable line for each message, equal only if the bytes are, but for pids, keys and source positions. */
export function comparable(messages: Message[], ignoreFields = ''): string[] {
  return messages.map(({ type, body }) => {
    let text = body.toString('latin1');
    if (type === 'K') text = '';
    if (type === 'A') text = text.slice(4);
    if (type === 'E' || type === 'N') {
      const kept = (field: string) => field === '' || !`FL${ignoreFields}`.includes(field.charAt(0));
      text = text.split('\0').filter(kept).join('\0');
    }
    return `${type} ${readable(text)}`;
  });
}

function readable(text: string): string {
  if (text.length > 400) {
    const digest = createHash('sha256').update(text).digest('hex').slice(0, 16);
    return `${readable(text.slice(0, 100))}… ${text.length} bytes, sha256 ${digest}`;
  }
  return text.replace(/[^ -~]/g, (byte) => (byte === '\0' ? '·' : `‹${byte.charCodeAt(0).toString(16)}›`));
}
