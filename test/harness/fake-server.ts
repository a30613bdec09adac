import { listen } from './listener.ts';
import { frame, reply } from './messages.ts';
import { Wire } from './wire.ts';

const CANCEL_REQUEST = 80877102;
const ENCRYPTION_REQUESTS = [80877103, 80877104];

const PARAMETERS = {
  server_version: '18.0',
  server_encoding: 'UTF8',
  client_encoding: 'UTF8',
  DateStyle: 'ISO, MDY',
  TimeZone: 'UTC',
  integer_datetimes: 'on',
  standard_conforming_strings: 'on',
};

/** A fake server's end of one connection, whose startup packet has been read. */
export class FakeBackend extends Wire {
  /** Completes the login with no password. */
  greet() {
    const parameters = Object.entries(PARAMETERS).map(([name, value]) => reply.parameterStatus(name, value));
    this.send(reply.authenticationOk(), ...parameters, reply.backendKeyData(1, 2), reply.readyForQuery());
  }

  /** Answers every statement with success and no rows, until a Query or Parse has `text` in it. */
  async serveUntil(text: string) {
    const answers: Record<string, Buffer[]> = {
      Q: [reply.commandComplete('SELECT 0'), reply.readyForQuery()],
      P: [frame('1')],
      B: [frame('2')],
      C: [frame('3')],
      D: [frame('n')],
      E: [reply.commandComplete('SELECT 0')],
      S: [reply.readyForQuery()],
    };
    for (;;) {
      const message = await this.read();
      if (!message) throw new Error('the connection closed');
      if ('QP'.includes(message.type) && message.body.includes(text)) return message;
      this.send(...(answers[message.type] ?? []));
    }
  }
}

/**
 * Runs `script` for each connection, after declining encryption. Cancel requests are dropped. A connection stays
 * open when its script returns, and is closed if the script throws.
 */
export function startFakeServer(script: (backend: FakeBackend) => unknown) {
  return listen(async (socket) => {
    const backend = new FakeBackend(socket);
    try {
      for (;;) {
        const length = (await backend.readBytes(4)).readInt32BE();
        const code = (await backend.readBytes(length - 4)).readInt32BE();
        if (code === CANCEL_REQUEST) return backend.destroy();
        if (!ENCRYPTION_REQUESTS.includes(code)) break;
        backend.send('N');
      }
      await script(backend);
    } catch {
      backend.destroy();
    }
  });
}
