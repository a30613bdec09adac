import { once } from 'node:events';
import { createConnection, type Socket } from 'node:net';
import { cleanUpLater } from './cleanup.ts';
import { PASSWORD } from './cluster.ts';
import { msg } from './messages.ts';
import { passwordResponder } from './passwords.ts';
import { columnsOf, type Message, rowsOf, throwIfError } from './replies.ts';
import { Wire } from './wire.ts';

/** A node, a proxy, a relay or a fake server. As in libpq, a host that starts with '/' is a socket folder. */
export interface Address {
  host: string;
  port: number;
}

export interface Login {
  /** User, database and password are all 'postgres' unless given. */
  user?: string;
  database?: string;
  password?: string;
  parameters?: Record<string, string>;
  protocol?: [major: number, minor: number];
}

export class Client extends Wire {
  /** Everything received at login. */
  greeting: Message[] = [];

  constructor(
    socket: Socket,
    readonly address: Address,
  ) {
    super(socket);
  }

  /** Rejects with the server's error, `code` included, if the login fails. */
  async login({ user = 'postgres', database = 'postgres', password = PASSWORD, parameters, protocol }: Login = {}) {
    const respond = passwordResponder(user, password);
    this.send(msg.startup({ user, database, ...parameters }, protocol));
    for (;;) {
      this.greeting.push(...throwIfError(await this.readUntil('REZ')));
      const last = this.greeting.at(-1);
      if (last?.type !== 'R') return this;
      const answer = respond(last.body);
      if (answer) this.send(answer);
    }
  }

  /** The body of BackendKeyData: the process id, then the secret. */
  get key() {
    return this.greeting.find(({ type }) => type === 'K')?.body ?? Buffer.alloc(0);
  }

  /** Sends the parts in one write and reads to the first ReadyForQuery. */
  exchange(...parts: Buffer[]) {
    this.send(...parts);
    return this.readUntil('Z');
  }

  /** A simple query's replies, errors included. */
  query(sql: string | Buffer) {
    return this.exchange(msg.query(sql));
  }

  /** A simple query's rows as text, by column name. Rejects on an error. */
  async rows(sql: string): Promise<Record<string, string | null>[]> {
    const messages = throwIfError(await this.query(sql));
    const columns = columnsOf(messages);
    return rowsOf(messages).map((row) => Object.fromEntries(row.map((cell, i) => [columns[i], cell])));
  }

  /** The first cell of a simple query's last row. Rejects on an error. */
  async value(sql: string) {
    return rowsOf(throwIfError(await this.query(sql))).at(-1)?.[0];
  }

  /** Sends a CancelRequest, and gives what came back on that connection once it has closed. */
  async cancel(address = this.address, key = this.key) {
    const side = await dial(address);
    side.send(msg.cancelRequest(key));
    return side.readToEnd();
  }

  /** Sends Terminate, and gives any messages still unread once the other end has closed. */
  end() {
    if (!this.isClosed) this.send(msg.terminate());
    return this.readToEnd();
  }
}

export function openSocket({ host, port }: Address) {
  return host.startsWith('/') ? createConnection(`${host}/.s.PGSQL.${port}`) : createConnection(port, host);
}

/** Connects and sends nothing. */
export async function dial(address: Address): Promise<Client> {
  const socket = openSocket(address);
  cleanUpLater(() => socket.destroy());
  await once(socket, 'connect');
  return new Client(socket, address);
}

/** Connects and logs in. */
export async function connect(address: Address, login?: Login): Promise<Client> {
  return (await dial(address)).login(login);
}
