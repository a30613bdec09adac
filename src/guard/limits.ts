import type { Settings } from '../config/settings.ts';

export interface Limits {
  /** 0 is no limit. */
  readonly statement: number;
  readonly transaction: number;
  readonly selectOnly: boolean;
}

const KEYS = ['statement_cost_limit', 'transaction_cost_limit', 'filter_select_only'] as const;

/** Each limit's names in SQL: the extension's, and pgweir's own, which wins. */
export const LIMIT_SETTINGS: readonly string[] = ['plan_filter', 'pgweir'].flatMap((prefix): string[] =>
  KEYS.map((key): string => `${prefix}.${key}`),
);

export function readBoolean(text: string): boolean | undefined {
  if (/^\s*(t(r(ue?)?)?|y(es?)?|on|1)\s*$/i.test(text)) return true;
  return /^\s*(f(a(l(se?)?)?)?|no?|off?|0)\s*$/i.test(text) ? false : undefined;
}

export function readCost(text: string): number | undefined {
  const isNumber = /^\s*\+?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?\s*$/i.test(text);
  return isNumber && Number.isFinite(Number(text)) ? Number(text) : undefined;
}

/** The configured limits, overridden by each of `layers` in turn. A value that cannot be read changes nothing. */
export function limitsFrom(
  settings: Pick<Settings, (typeof KEYS)[number]>,
  ...layers: ReadonlyMap<string, string>[]
): Limits {
  const pick = <T>(key: string, configured: T, read: (text: string) => T | undefined): T =>
    layers.reduce(
      (value, layer): T =>
        read(layer.get(`pgweir.${key}`) ?? '') ?? read(layer.get(`plan_filter.${key}`) ?? '') ?? value,
      configured,
    );
  return {
    statement: pick('statement_cost_limit', settings.statement_cost_limit, readCost),
    transaction: pick('transaction_cost_limit', settings.transaction_cost_limit, readCost),
    selectOnly: pick('filter_select_only', settings.filter_select_only, readBoolean),
  };
}

export function isLimited({ statement, transaction }: Limits): boolean {
  return statement > 0 || transaction > 0;
}
