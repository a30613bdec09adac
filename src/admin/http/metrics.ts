/** The text of /metrics. */
import { AggregatorRegistry } from 'prom-client';
import type { Snapshot } from '../snapshot.ts';
import { familiesOf } from './metric-table.ts';
import type { Reply } from './reply.ts';

/** prom-client's histograms take only single observations; a registry made from finished values takes whole buckets. */
export async function metricsReply(snapshot: Snapshot): Promise<Reply> {
  const families = familiesOf(snapshot).map((family): object => ({ ...family, aggregator: 'first' }));
  const registry = AggregatorRegistry.aggregate([families]);
  return { status: 200, type: registry.contentType, body: await registry.metrics() };
}
