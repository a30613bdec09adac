import { spawn } from 'node:child_process';
import { expect, test } from 'vitest';
import { cleanUpLater, freePort, needTool, startCluster, startPgweir, waitFor } from '../harness/index.ts';

const cluster = await startCluster();

test("Debian's Prometheus exporter for PgBouncer scrapes without an error", async (context) => {
  const program = needTool(context, 'prometheus-pgbouncer-exporter');
  const pgweir = await startPgweir({ cluster, settings: { console_old_columns: 1, reserve_pool_size: 3 } });
  await (await pgweir.connect()).query('SELECT 1');

  const port = await freePort();
  const source = [`--pgbouncer-host=${pgweir.host}`, `--pgbouncer-port=${pgweir.port}`, '--pgbouncer-user=postgres'];
  const exporter = spawn(program, ['--host=127.0.0.1', `--port=${port}`, ...source]);
  cleanUpLater(() => exporter.kill());
  let logged = '';
  exporter.stderr.on('data', (text) => {
    logged += text;
  });

  const metrics = await waitFor(async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text());
  expect(metrics.split('\n')).toEqual(
    expect.arrayContaining([
      'pgbouncer_active_clients{database="postgres",user="postgres"} 1.0',
      'pgbouncer_requests_total{database="postgres"} 1.0',
      'pgbouncer_reserve_pool{database="postgres"} 3.0',
      'pgbouncer_used_servers 1.0',
    ]),
  );
  expect(logged).not.toMatch(/error|traceback/i);
});
