/** Metrics as plain values, in the form that prom-client reads. */
import type { Distribution } from '../snapshot-types.ts';

export type Labels = Readonly<Record<string, string | number>>;

export interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: 'counter' | 'gauge' | 'histogram';
  readonly values: readonly { readonly labels: Labels; readonly value: number; readonly metricName?: string }[];
}

/** Makes families with a series for each of `items`. A name that ends in `_total` is a counter, any other a gauge. */
export class Families<Item> {
  constructor(
    private readonly items: readonly Item[],
    private readonly labelsOf: (item: Item) => Labels,
  ) {}

  /** An item that gives null has no series. */
  number(name: string, help: string, read: (item: Item) => number | boolean | null): Family {
    const values = this.items.flatMap((item): Family['values'] => {
      const value = read(item);
      return value === null ? [] : [{ labels: this.labelsOf(item), value: Number(value) }];
    });
    return { name, help, type: typeOf(name), values };
  }

  /** A series for each key that `read` gives, under one more label. */
  split(name: string, label: string, help: string, read: (item: Item) => Record<string, number | boolean>): Family {
    const values = this.items.flatMap((item): Family['values'] =>
      Object.entries(read(item)).map(([key, value]) => ({
        labels: { ...this.labelsOf(item), [label]: key },
        value: Number(value),
      })),
    );
    return { name, help, type: typeOf(name), values };
  }

  histogram(name: string, help: string, boundsMs: readonly number[], read: (item: Item) => Distribution): Family {
    const values = this.items.flatMap((item): Family['values'] => {
      const labels = this.labelsOf(item);
      const { counts, sumMs } = read(item);
      let total = 0;
      const buckets = counts.map((count, at) => {
        const bound = boundsMs[at];
        total += count;
        const le = bound === undefined ? '+Inf' : bound / 1000;
        return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: total };
      });
      return [
        ...buckets,
        { metricName: `${name}_sum`, labels, value: sumMs / 1000 },
        { metricName: `${name}_count`, labels, value: total },
      ];
    });
    return { name, help, type: 'histogram', values };
  }
}

function typeOf(name: string): Family['type'] {
  return name.endsWith('_total') ? 'counter' : 'gauge';
}
