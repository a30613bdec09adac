import type { Limits } from './limits.ts';

/** Starts the notice that carries a plan back. */
export const PLAN_NOTICE = 'pgweir plan: ';
/** The message of the error that stops the string; the client is given a fuller one. */
export const OVER_LIMIT = 'pgweir: over the cost limit';

/**
 * A statement that explains another and fails if it costs too much. It goes between the statements of one string, where
 * pgweir cannot step in, and so sees the tables that earlier ones made. If the EXPLAIN itself fails, the statement is
 * left to give that error in its own words; a cancel, a timeout or a deadlock is not held back.
 *
 * @param spent what the transaction has been charged; undefined to go on from the check before
 */
export function serverCheck(text: Buffer, limits: Limits, spent: number | undefined): string {
  const over = (limit: number, amount: string): string => (limit > 0 ? `${amount} > ${limit}` : 'false');
  const before =
    spent ?? `coalesce(nullif(pg_catalog.current_setting('pgweir.spent', true), ''), '0')::pg_catalog.float8`;
  const statement = `pg_catalog.convert_from(pg_catalog.decode('${text.toString('hex')}', 'hex'), pg_catalog.pg_client_encoding())`;
  return `DO $pgweir$ DECLARE plan pg_catalog.json; cost pg_catalog.float8; spent pg_catalog.float8 := ${before}; BEGIN
BEGIN EXECUTE 'EXPLAIN (FORMAT JSON) ' || ${statement} INTO plan;
EXCEPTION WHEN lock_not_available OR transaction_rollback OR insufficient_resources THEN RAISE; WHEN OTHERS THEN RETURN; END;
SELECT coalesce(sum((item -> 'Plan' ->> 'Total Cost')::pg_catalog.float8), 0) INTO cost FROM pg_catalog.json_array_elements(plan) AS item;
RAISE INFO '${PLAN_NOTICE}%', plan;
IF ${over(limits.statement, 'cost')} OR ${over(limits.transaction, 'spent + cost')} THEN
RAISE EXCEPTION '${OVER_LIMIT}' USING ERRCODE = '54001'; END IF;
${limits.transaction > 0 ? "PERFORM pg_catalog.set_config('pgweir.spent', (spent + cost)::pg_catalog.text, true);" : ''}
END $pgweir$`;
}
