/** What the planner expects of one statement. */
export interface Estimate {
  readonly cost: number;
  /** The node that adds the most cost of its own, such as `Seq Scan on orders (cost 1834.00)`. */
  readonly costliest: string;
}

interface PlanNode {
  readonly 'Node Type'?: string;
  readonly 'Relation Name'?: string;
  readonly 'Index Name'?: string;
  readonly 'Total Cost'?: number;
  readonly Plans?: readonly PlanNode[];
}

/** Reads `EXPLAIN (FORMAT JSON)`. A rule can make several plans of one statement, or none. */
export function readPlan(json: string): Estimate {
  const roots = (JSON.parse(json) as readonly { Plan?: PlanNode }[]).flatMap((each): PlanNode[] =>
    each.Plan ? [each.Plan] : [],
  );
  let costliest: PlanNode | undefined;
  let most = Number.NEGATIVE_INFINITY;
  const pending = [...roots];
  for (let node = pending.pop(); node !== undefined; node = pending.pop()) {
    const own = costOf(node) - sum(node.Plans ?? []);
    if (own > most) [costliest, most] = [node, own];
    for (const child of node.Plans ?? []) pending.push(child);
  }
  return { cost: sum(roots), costliest: costliest === undefined ? 'none' : nameOf(costliest) };
}

function costOf(node: PlanNode): number {
  return node['Total Cost'] ?? 0;
}

function sum(nodes: readonly PlanNode[]): number {
  return nodes.reduce((total, node): number => total + costOf(node), 0);
}

function nameOf(node: PlanNode): string {
  const using = node['Index Name'] === undefined ? '' : ` using ${node['Index Name']}`;
  const on = node['Relation Name'] === undefined ? '' : ` on ${node['Relation Name']}`;
  return `${node['Node Type']}${using}${on} (cost ${costOf(node).toFixed(2)})`;
}
