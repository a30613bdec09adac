import { ListItems } from './list-items.ts';

/** What a pair of brackets holds, as far as literals go. */
export type GroupKind =
  | 'plain'
  /** Every literal is kept, at any depth. */
  | 'kept'
  /** Arguments of which the first is kept. */
  | 'names-first'
  /** Arguments of which all but the second are kept. */
  | 'set-config'
  /** The items of IN or ARRAY. */
  | 'list'
  /** One row of VALUES. The next row reuses the group, and so knows the rows before it. */
  | 'row';

/** An open bracket, or the top level of a text. Groups are reused. */
export class Group {
  kind: GroupKind = 'plain';
  /** How many commas have passed. */
  argument = 0;
  /** Whether literals stay in the key, until the clause ends. */
  keeps = false;
  /** Where the clause starts in the text and in the key: the point to go back to when a cast gives it meaning. */
  clauseStart = 0;
  clauseKeyStart = 0;
  readonly items: ListItems = new ListItems();

  open(kind: GroupKind, textAt: number, keyAt: number): void {
    this.kind = kind;
    this.argument = 0;
    this.startClause(textAt, keyAt);
  }

  startClause(textAt: number, keyAt: number): void {
    const { kind, argument } = this;
    this.clauseStart = textAt;
    this.clauseKeyStart = keyAt;
    this.keeps =
      kind === 'kept' || (kind === 'names-first' && argument === 0) || (kind === 'set-config' && argument !== 1);
  }
}
