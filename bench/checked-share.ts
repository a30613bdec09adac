/** How many statements needed an EXPLAIN, by pgweir's own count. */
import { connect } from './client.ts';
import type { Target } from './scenarios.ts';
import type { Endpoint } from './targets.ts';

async function totals({ settings }: Target, { port }: Endpoint): Promise<{ calls: number; checks: number }> {
  const admin = await connect(port, 'pgweir', settings?.client_tls_sslmode === 'require');
  const { rows } = await admin.query<Record<string, string>>('SHOW COSTS').finally(() => admin.end());
  const sum = (column: string): number => rows.reduce((all, row) => all + Number(row[column]), 0);
  return { calls: sum('calls'), checks: sum('checks') };
}

/** Adds up, for each target that has a cost limit, the runs that it is given. */
export class CheckedShares {
  private readonly sums: Map<string, { calls: number; checks: number }> = new Map();

  async during<T>(target: Target, endpoint: Endpoint, run: () => Promise<T>): Promise<T> {
    if (target.settings?.statement_cost_limit === undefined) return run();
    const before = await totals(target, endpoint);
    const result = await run();
    const after = await totals(target, endpoint);
    const { calls = 0, checks = 0 } = this.sums.get(target.name) ?? {};
    this.sums.set(target.name, {
      calls: calls + after.calls - before.calls,
      checks: checks + after.checks - before.checks,
    });
    return result;
  }

  print(): void {
    for (const [name, { calls, checks }] of this.sums) {
      console.log(`  ${name} checked ${checks} of ${calls} statements (${((100 * checks) / calls).toFixed(2)}%)`);
    }
  }
}
