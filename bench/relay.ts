/**
 * A program: `relay.ts PORT SERVER_PORT DELAY_MS`. Holds what goes to the server for at least the delay, and passes
 * replies straight on, so a round trip grows by one delay. Bytes in flight overlap, as on a wire.
 */
import { createConnection, createServer, type Socket } from 'node:net';

interface Held {
  readonly dueAt: number;
  readonly server: Socket;
  /** None for the end of the stream. */
  readonly bytes: Buffer | undefined;
}

/** Timers count whole milliseconds, so the wait is made of short sleeps, with the sockets read between them. */
const NAP_MS = 0.2;

const [port = NaN, serverPort = NaN, delayMs = NaN] = process.argv.slice(2).map(Number);
const held: Held[] = [];
const neverSignalled: Int32Array = new Int32Array(new SharedArrayBuffer(4));

function hold(server: Socket, bytes?: Buffer): void {
  if (held.push({ dueAt: performance.now() + delayMs, server, bytes }) === 1) setImmediate(release);
}

function release(): void {
  const waitMs = (held[0]?.dueAt ?? 0) - performance.now();
  if (waitMs > 0) Atomics.wait(neverSignalled, 0, 0, Math.min(waitMs, NAP_MS));
  const now = performance.now();
  for (let next = held[0]; next && next.dueAt <= now; next = held[0]) {
    held.shift();
    if (next.bytes) next.server.write(next.bytes);
    else next.server.end();
  }
  if (held.length > 0) setImmediate(release);
}

function relay(client: Socket): void {
  const server = createConnection({ host: '127.0.0.1', port: serverPort, noDelay: true });
  client.on('data', (bytes: Buffer) => hold(server, bytes));
  client.on('close', () => hold(server));
  client.on('error', () => server.destroy());
  server.on('error', () => client.destroy());
  server.pipe(client);
}

createServer({ noDelay: true }, relay).listen(port, '127.0.0.1');
process.on('SIGQUIT', () => process.exit());
