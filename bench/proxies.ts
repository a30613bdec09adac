import type { Target } from './scenarios.ts';
import { type Context, type Endpoint, startTarget } from './targets.ts';

/** Starts each target on first use, and keeps it warm for the later rounds. */
export class Proxies {
  private readonly started: Map<Target, Endpoint> = new Map();

  constructor(private readonly context: Context) {}

  async of(target: Target): Promise<Endpoint> {
    const endpoint = this.started.get(target) ?? (await startTarget(target, this.context));
    this.started.set(target, endpoint);
    return endpoint;
  }

  async stop(): Promise<void> {
    await Promise.all([...this.started.values()].map(({ stop }) => stop()));
  }
}
