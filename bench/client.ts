import pg from 'pg';
import { LOGIN } from './targets.ts';

/** A logged-in client. A lost connection fails its next query. */
export async function connect(port: number, database: string = LOGIN.database, tls = false): Promise<pg.Client> {
  // As with pgbench's sslmode=require: the certificate is the benchmark's own.
  const ssl = tls && { rejectUnauthorized: false };
  const client = new pg.Client({ ...LOGIN, database, host: '127.0.0.1', port, ssl });
  client.on('error', () => {});
  await client.connect();
  return client;
}
