/** Whether ten times the input costs pgweir about ten times the CPU, with the cache and the cost limit on. */
import { once } from 'node:events';
import { createConnection } from 'node:net';
import { msg } from '../test/harness/messages.ts';
import { throwIfError } from '../test/harness/replies.ts';
import { Wire } from '../test/harness/wire.ts';
import { usageOf } from './proc.ts';
import { line } from './report.ts';
import { benchCluster, type RunOptions } from './run-scenario.ts';
import { SCALING_CASES, SCALING_SCHEMA, type ScalingCase } from './scaling-cases.ts';
import { PGWEIR } from './scenarios.ts';
import { type Endpoint, LOGIN, startTarget } from './targets.ts';

const SETTINGS = { auth_type: 'trust', result_cache: 1, result_cache_follow: 'off', statement_cost_limit: 1e12 };
/** The kernel counts CPU in hundredths of a second. */
const LEAST_CPU_SECONDS = 0.3;
/** Quadratic work gives up to 100. Linear work gives over 10 when the larger input outlives the young generation. */
const HIGHEST_RATIO = 25;

let lastTag = 0;

/** False if some cost grows faster than its input. */
export async function runScaling(options: RunOptions): Promise<boolean> {
  const cluster = await benchCluster(options, { jit: 'off' });
  try {
    await cluster.primary.sql(SCALING_SCHEMA);
    console.log(`\n${line('scaling, CPU of pgweir', ['size', 'ms', 'size', 'ms', 'ratio'])}`);
    let passed = true;
    for (const each of SCALING_CASES) {
      const context = { cluster, clients: 1, profile: options.profile };
      const endpoint = await startTarget({ ...PGWEIR, settings: SETTINGS }, context);
      passed = (await compare(each, endpoint).finally(endpoint.stop)) && passed;
    }
    return passed;
  } finally {
    await cluster.destroy();
  }
}

async function compare(scalingCase: ScalingCase, endpoint: Endpoint): Promise<boolean> {
  const { name, size } = scalingCase;
  // Loading the parser and compiling hot code would otherwise be charged to whichever size came first.
  await runOnce(scalingCase, 10 * size, endpoint.port);
  await millisecondsFor(scalingCase, size, endpoint);
  const small = await millisecondsFor(scalingCase, size, endpoint);
  const large = await millisecondsFor(scalingCase, 10 * size, endpoint);
  const passed = large <= HIGHEST_RATIO * small;
  const figures = [`${size}`, small.toFixed(1), `${10 * size}`, large.toFixed(1), (large / small).toFixed(1)];
  console.log(line(`  ${name}`, passed ? figures : [...figures, 'TOO STEEP']));
  return passed;
}

async function millisecondsFor(scalingCase: ScalingCase, size: number, { port, pid = NaN }: Endpoint): Promise<number> {
  const before = usageOf([pid]).cpuSeconds;
  for (let runs = 1; ; runs++) {
    await runOnce(scalingCase, size, port);
    const spent = usageOf([pid]).cpuSeconds - before;
    if (spent >= LEAST_CPU_SECONDS && runs > 1) return (1000 * spent) / runs;
  }
}

/** Rejects on any error, which would have cut the work short. */
async function runOnce(scalingCase: ScalingCase, size: number, port: number): Promise<void> {
  const socket = createConnection(port, '127.0.0.1');
  await once(socket, 'connect');
  const client = new Wire(socket);
  try {
    client.send(msg.startup({ user: LOGIN.user, database: LOGIN.database }));
    throwIfError(await client.readUntil('Z'));
    const requests = scalingCase.requests(size, `tag${++lastTag}`);
    client.send(Buffer.concat(requests));
    throwIfError(await client.readUntil('Z', requests.length));
    client.send(msg.terminate());
    await client.readToEnd();
  } finally {
    client.destroy();
  }
}
