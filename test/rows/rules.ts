/** Each rule that keeps answers fresh, as a change to the source that breaks it. */
import type { HuntOptions } from './hunt.ts';

export interface Rule {
  name: string;
  file: string;
  from: string;
  to: string;
  follow: HuntOptions['follow'];
  /** Schemas that have what the rule is about. */
  schemas: number[];
}

const PLAIN = [6, 7, 18, 0, 14];

/** Those in which an update by key has an echo to expect. */
const ECHOING = [7, 11, 19, 23, 35];

/** Those in which no trigger on `b` widens a write, and no deferrable key refuses an upsert. */
const UNTRIGGERED = [2, 11, 14];

const rules =
  (file: string, follow: Rule['follow'] = 'off') =>
  (...list: [name: string, from: string, to: string, schemas?: number[]][]): Rule[] =>
    list.map(([name, from, to, schemas = PLAIN]) => ({ name, file, from, to, follow, schemas }));

/** Those whose leading trait is this one of TRAITS, and those whose keys are of this one of the kinds. */
const withTrait = (index: number) => [0, 12, 24, 36, 48, 60].map((number) => number + index);
const withKind = (index: number) => [0, 11, 22, 33, 44].map((number) => number + index);

export const RULES: Rule[] = [
  ...rules('catalog/rows/hash.ts')(
    ['an integer in another spelling is unknown', 'if (digit < 0 || digit > 9) return UNKNOWN;', ''],
    ['a binary integer has a sign', '>= 0x80 ? PRIME - 1 : 0', '>= 0x80 ? 0 : 0'],
    ['a uuid has many spellings', ': hashUuid(value);', ': hashBytes(value, value.length);', withKind(3)],
    ['text depends on the encoding', '!verbatim && ', 'false && ', withKind(4)],
    ['varchar(n) drops trailing spaces', '=== SPACE) end--', '=== -1) end--', withKind(5)],
  ),
  ...rules('catalog/rows/layout-query.ts')([
    "a user's collation is no key",
    'WHEN attcollation <',
    'WHEN 0 <',
    withKind(9),
  ]),
  ...rules('catalog/rows/run-values.ts')(
    ['a parameter of another type is unknown', ' || !this.hasType(index, operand)', ''],
    ['a literal has a sign', 'minusAt < 0 ? text', 'true ? text'],
  ),
  ...rules('catalog/rows/changes.ts')(
    ['the old keys are stamped', "if (event !== 'insert') addSide", 'if (false) addSide'],
    ['the new keys are stamped', "if (event !== 'delete') addSide", "if (event === 'insert') addSide"],
    ['a wide update stamps its columns', "if (primary || assigned !== 'all')", 'if (primary)'],
  ),
  ...rules('catalog/rows/last-change.ts')(
    ['an unknown value matches any', '=== 0 ? 0 : this.stampOf(valueAccount(key, UNKNOWN))', '=== 0 ? 0 : 0'],
    ['no row was returned only if the result is empty', ' && this.dependencies.rows === 0', ''],
    ['a unique key is safe only once found', '(rows > 0 && onlyRow', '(onlyRow'],
    ['a list is safe only once all are found', 'this.lengthOf(rowForEach) === rows', 'true'],
    ['a row that goes may leave NULLs', ' || (moves && nullable)', ''],
    ['a filter can bring a row in', 'this.total(hash), true)', 'this.total(hash), false)'],
  ),
  ...rules('catalog/rows/select-list.ts')(
    ['a window function counts rows that are not returned', 'return !combines(', 'return true || !combines('],
    ['ORDER BY can name a column of the result', 'fields === undefined || sorts', 'fields === undefined', UNTRIGGERED],
  ),
  ...rules('catalog/rows/dependencies.ts')(['so does OFFSET', 'plan.offset !== undefined &&', 'false &&']),
  ...rules('catalog/rows/query-terms.ts')(
    ['only AND terms count', " && node.BoolExpr.boolop === 'AND_EXPR'", ''],
    ['only = counts', "if (spell(nameOf(name)) !== '=') return;", ''],
    [
      'a condition narrows only its own side',
      'operand !== undefined && narrowed.includes(field.mention)',
      'operand !== undefined',
    ],
    ['column aliases hide the columns', ' && !range.alias?.colnames', ''],
  ),
  ...rules('catalog/rows/mentions.ts')(
    ['a whole row uses every column', ' || (qualifier === undefined && alias === name)', ''],
    ['a system column changes with any update', ' || SYSTEM_COLUMNS.includes(name)', ''],
  ),
  ...rules('catalog/rows/plan-read.ts')(
    ['a generated column follows others', 'derived ? layout.columns', 'false ? layout.columns'],
    ['a policy uses columns', 'relation.policies.length > 0 || ', '', withTrait(9)],
    ['an update moves rows between partitions', ' || layout.isPartition', '', [76, 88, 100]],
    [
      'a LEFT JOIN that is sorted by needs more rows',
      'leftJoined.get(mention) !== mention.filterCount',
      '!leftJoined.has(mention)',
    ],
  ),
  ...rules('catalog/rows/plan-rows.ts')(
    [
      'views, triggers, rules and cascades reach other rows',
      '(isWrite ? trail.writers : trail.readers).get(oid)',
      'undefined',
    ],
    ['a child table has keys of its own', "kind !== 'p' || child.kind", 'child.kind', withTrait(5)],
    ["a user's = proves nothing", 'plainEquality: !overloads', 'plainEquality: true || !overloads', withKind(10)],
    ['a WITH hides a table', ' && !queries.includes(spell(target))', '', UNTRIGGERED],
  ),
  ...rules('catalog/rows/plan-write.ts')(
    ['a BEFORE trigger changes a new row', "this.context.rewritesRows(this.target, 'insert')", 'false', withTrait(6)],
    ['and an updated one', "this.context.rewritesRows(this.target, 'update')", 'false', withTrait(6)],
    ['an upsert updates', "action !== 'ONCONFLICT_UPDATE'", 'true'],
    ['an upsert knows only the conflicting key', 'conflicting.includes(column.name) &&', '', UNTRIGGERED],
    [
      'an assigned key is not the one that was found',
      'assigned.has(column) ? assigned.get(column) : found(column)',
      'assigned.get(column) ?? found(column)',
    ],
  ),
  ...rules(
    'cache/feed/changes.ts',
    'notify',
  )([
    'a table that is written as a whole is told as one',
    'this.list(oid) && !isDefinitionAccount(oid)',
    'this.list(oid) && false',
  ]),
  ...rules('cache/feed/wal-rows.ts', 'wal')(
    ['the WAL has no old value of other keys', 'keeps && primary && ', 'keeps && '],
    [
      'another replica identity logs no old primary key',
      "const keeps = layout.identity === 'primary'",
      'const keeps = true',
      withTrait(3),
    ],
    ['a changed primary key is stamped twice', 'after: keysIn(second, layout)', 'after: keys'],
    [
      'a full identity leaves out old NULLs',
      "(before.get(name) ?? 'null')",
      '(before.get(name) ?? value)',
      withTrait(2),
    ],
    [
      'what a line lacks is unknown',
      "if (value === 'null')",
      "if (value === 'null' || value === undefined)",
      withTrait(11),
    ],
    ['a quote in a value is doubled', `value.slice(1, -1).replaceAll("''", "'")`, 'value.slice(1, -1)', withKind(5)],
  ),
  ...rules(
    'catalog/rows/layout-query.ts',
    'wal',
  )(['a deferrable key logs no old key', ' AND indimmediate', '', withTrait(0)]),
  ...rules(
    'cache/feed/transactions.ts',
    'wal',
  )(['a bulk write counts as one to its table', 'open.lines.delete(this.lastTable)', 'lines.length = 0']),
  ...rules('catalog/rows/outcome.ts', 'wal')(
    [
      'a write that matched no row has no echo',
      'claimed !== this.count',
      'Number.isNaN(claimed + this.count)',
      ECHOING,
    ],
    ['nor has one that was rolled back', 'UNDOING.test(tag)', 'false', ECHOING],
    ['nor one whose transaction failed', ' || errors !== this.errors', '', ECHOING],
  ),
  ...rules(
    'catalog/rows/echoes.ts',
    'wal',
  )(['an echo comes once', 'Atomics.compareExchange(tags, at, wanted, FREE) === wanted && good', 'good', ECHOING]),
];
