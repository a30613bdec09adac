import { once } from 'node:events';
import { type IncomingMessage, type RequestOptions, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { freePort, type PgweirOptions, startPgweir } from '../harness/index.ts';

/** A pgweir in transaction mode, with `http_listen` on a free loopback port. */
export async function startMonitored(options: PgweirOptions) {
  const address = `127.0.0.1:${await freePort()}`;
  const settings = { pool_mode: 'transaction', http_listen: address, ...options.settings };
  const pgweir = await startPgweir({ ...options, settings });
  const url = `http://${address}`;
  await pgweir.waitForLog(url);

  async function get(path: string, more: RequestOptions = {}) {
    const [response] = (await once(request(url + path, { agent: false, ...more }).end(), 'response')) as [
      IncomingMessage,
    ];
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  }

  return Object.assign(pgweir, {
    url,
    get,
    /** Such as `200 ok`. */
    check: (path: string, more?: RequestOptions) =>
      get(path, more).then(({ status, body }) => `${status} ${body.trim()}`),
    metrics: async () => seriesIn((await get('/metrics')).body),
  });
}

/** Values by series, such as `pgweir_queries_total{database="postgres"}`. */
export function seriesIn(metrics: string): Record<string, number> {
  const samples = [...metrics.matchAll(/^([^#\n].*) (\S+)$/gm)];
  return Object.fromEntries(samples.map(([, series, value]) => [series, Number(value)]));
}

export const basic = (user: string, password: string) =>
  `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
