/**
 * What a text says by its grammar alone, with no catalog. Names are "byte strings": one character per byte of the
 * client's text (latin1), folded and truncated as PostgreSQL does.
 */

export type Isolation = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

export type TransactionAction =
  | 'begin'
  | 'commit'
  | 'rollback'
  | 'savepoint'
  | 'release'
  | 'rollback-to'
  | 'prepare'
  | 'commit-prepared'
  | 'rollback-prepared'
  | 'set-transaction';

export type Statement =
  /** SELECT, VALUES or TABLE, even with a writing CTE; SELECT INTO is `planned`. */
  | { readonly kind: 'select' }
  /** INSERT, UPDATE, DELETE or MERGE. */
  | { readonly kind: 'write' }
  /** Other statements that EXPLAIN accepts: CREATE TABLE AS, SELECT INTO, materialized views, DECLARE. */
  | { readonly kind: 'planned' }
  | { readonly kind: 'copy'; readonly direction: 'in' | 'out'; readonly of: Statement | undefined }
  /** `pgweir` is true for `EXPLAIN (PGWEIR)`. */
  | { readonly kind: 'explain'; readonly analyze: boolean; readonly pgweir: boolean; readonly of: Statement }
  | {
      readonly kind: 'transaction';
      readonly action: TransactionAction;
      readonly chain: boolean;
      readonly readOnly: boolean | undefined;
      readonly isolation: Isolation | undefined;
    }
  /** SET in any form, but for `SET x TO DEFAULT` and its like, which are `reset`. Names are in lower case. */
  | { readonly kind: 'set'; readonly names: readonly string[]; readonly local: boolean }
  /** `name` is undefined for RESET ALL. */
  | { readonly kind: 'reset'; readonly name: string | undefined; readonly local: boolean }
  | { readonly kind: 'show'; readonly name: string }
  | { readonly kind: 'discard'; readonly target: 'all' | 'plans' | 'sequences' | 'temp' }
  | { readonly kind: 'prepare'; readonly name: string; readonly of: Statement }
  /** `into` is true for CREATE TABLE AS EXECUTE. */
  | { readonly kind: 'execute'; readonly name: string; readonly into: boolean }
  /** `name` is undefined for DEALLOCATE ALL. */
  | { readonly kind: 'deallocate'; readonly name: string | undefined }
  | { readonly kind: 'other' };

export interface Syntax {
  /** False when the parser refused the text, or it was too large or deep: then `statements` is empty. */
  readonly understood: boolean;
  /** One for each CommandComplete that the text yields when it succeeds. */
  readonly statements: readonly Statement[];
}
