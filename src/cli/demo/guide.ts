import type { Client } from 'pg';
import type { Cluster } from './cluster.ts';
import type { Row } from './cluster-node.ts';
import { loadPg } from './dev-packages.ts';

/** What a step of the tour has to work with. */
export interface Guide {
  readonly cluster: Cluster;
  /** A new client of pgweir, closed when the step ends. The database `pgweir` is the console. */
  connect(database?: string): Promise<Client>;
  /** Runs a statement, and prints it with its rows: all their columns, or just `columns`. */
  show(client: Client, sql: string, columns?: readonly string[]): Promise<void>;
  say(text: string): void;
}

export interface Step {
  readonly title: string;
  run(guide: Guide): Promise<void>;
}

/** Runs the steps in order against the pgweir at `url`. */
export async function leadTour(steps: readonly Step[], cluster: Cluster, url: string): Promise<void> {
  const pg = await loadPg();
  const clients: Client[] = [];
  const guide: Guide = {
    cluster,
    say,
    async connect(database?: string): Promise<Client> {
      const client = new pg.Client({ connectionString: new URL(database ?? '', url).href, ssl: false });
      // A lost connection also fails the query, which reports it.
      client.on('error', () => {});
      await client.connect();
      clients.push(client);
      return client;
    },
    async show(client: Client, sql: string, columns?: readonly string[]): Promise<void> {
      say(`> ${sql}`);
      const { rows, fields } = await client.query<Row>(sql);
      if (fields.length > 0) say(table(columns ?? fields.map(({ name }) => name), rows));
    },
  };

  for (const [index, step] of steps.entries()) {
    console.log(`\n${index + 1}. ${step.title}`);
    try {
      await step.run(guide);
    } finally {
      await Promise.all(clients.splice(0).map((client) => client.end()));
    }
  }
}

function say(text: string): void {
  console.log(text.replace(/^/gm, '   '));
}

function table(columns: readonly string[], rows: readonly Row[]): string {
  const lines = [columns, ...rows.map((row) => columns.map((name) => `${row[name] ?? ''}`))];
  const widths = columns.map((_, i) => Math.max(...lines.map((cells) => cells[i]?.length ?? 0)));
  const align = (cells: readonly string[]): string => cells.map((cell, i) => cell.padEnd(widths[i] ?? 0)).join('  ');
  return lines.map((cells) => `  ${align(cells)}`.trimEnd()).join('\n');
}
