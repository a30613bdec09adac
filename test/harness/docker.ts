import { GenericContainer, Wait } from 'testcontainers';
import type { Machine } from '../../src/cli/demo/machine.ts';

/** One container, of an image laid out like the official `postgres`, that holds all the nodes. */
export async function dockerMachine(image: string, ports: readonly number[]): Promise<Machine> {
  const directory = '/tmp';
  const container = await new GenericContainer(image)
    // The shell is process 1, and reaps the servers that stop.
    .withEntrypoint(['sh', '-c', 'echo started; while sleep 1; do :; done'])
    .withExposedPorts(...ports.map((port) => ({ container: port, host: port })))
    .withWaitStrategy(Wait.forLogMessage('started'))
    .start();
  return {
    host: container.getHost(),
    listenAddress: '*',
    directory,
    async run(command, env = {}) {
      const { exitCode, output } = await container.exec([...command], { user: 'postgres', workingDir: directory, env });
      if (exitCode !== 0) throw new Error(`${command[0]} failed: ${output}`);
      return output;
    },
    async destroy() {
      await container.stop();
    },
  };
}
