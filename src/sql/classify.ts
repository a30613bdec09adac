import type { DefElem, ExplainStmt, Node, SelectStmt, TransactionStmt, VariableSetStmt } from 'libpg-query';
import { utf8Bytes } from './render.ts';
import type { Isolation, Statement, TransactionAction } from './syntax.ts';

/** Turns a name in a parse tree into the form that `Statement` holds. */
export type NameBytes = (name: string) => string;

const SELECT: Statement = { kind: 'select' };
const WRITE: Statement = { kind: 'write' };
const PLANNED: Statement = { kind: 'planned' };
const OTHER: Statement = { kind: 'other' };

const ACTIONS: Readonly<Record<NonNullable<TransactionStmt['kind']>, TransactionAction>> = {
  TRANS_STMT_BEGIN: 'begin',
  TRANS_STMT_START: 'begin',
  TRANS_STMT_COMMIT: 'commit',
  TRANS_STMT_ROLLBACK: 'rollback',
  TRANS_STMT_SAVEPOINT: 'savepoint',
  TRANS_STMT_RELEASE: 'release',
  TRANS_STMT_ROLLBACK_TO: 'rollback-to',
  TRANS_STMT_PREPARE: 'prepare',
  TRANS_STMT_COMMIT_PREPARED: 'commit-prepared',
  TRANS_STMT_ROLLBACK_PREPARED: 'rollback-prepared',
};

const DISCARD_TARGETS = {
  DISCARD_ALL: 'all',
  DISCARD_PLANS: 'plans',
  DISCARD_SEQUENCES: 'sequences',
  DISCARD_TEMP: 'temp',
} as const;

const ISOLATIONS: readonly Isolation[] = ['read uncommitted', 'read committed', 'repeatable read', 'serializable'];
const TRANSACTION_SETTINGS: readonly string[] = [
  'transaction_isolation',
  'transaction_read_only',
  'transaction_deferrable',
];

/** What one statement's raw parse node is. Names are given as UTF-8 bytes unless `bytesOf` says otherwise. */
export function classifyStatement(node: Node | undefined, bytesOf: NameBytes = utf8Bytes): Statement {
  if (node === undefined) return OTHER;
  if ('SelectStmt' in node) return selectsInto(node.SelectStmt) ? PLANNED : SELECT;
  if ('InsertStmt' in node || 'UpdateStmt' in node || 'DeleteStmt' in node || 'MergeStmt' in node) return WRITE;
  if ('DeclareCursorStmt' in node || 'RefreshMatViewStmt' in node) return PLANNED;
  if ('CreateTableAsStmt' in node) {
    const query: Statement = classifyStatement(node.CreateTableAsStmt.query, bytesOf);
    return query.kind === 'execute' ? { ...query, into: true } : PLANNED;
  }
  if ('CopyStmt' in node) {
    return {
      kind: 'copy',
      direction: node.CopyStmt.is_from ? 'in' : 'out',
      of: node.CopyStmt.query && classifyStatement(node.CopyStmt.query, bytesOf),
    };
  }
  if ('ExplainStmt' in node) return classifyExplain(node.ExplainStmt, bytesOf);
  if ('TransactionStmt' in node) {
    const { kind = 'TRANS_STMT_BEGIN', chain = false, options } = node.TransactionStmt;
    return transaction(ACTIONS[kind], chain, optionsOf(options));
  }
  if ('VariableSetStmt' in node) return classifySet(node.VariableSetStmt, bytesOf);
  if ('VariableShowStmt' in node) return { kind: 'show', name: bytesOf(lowerCase(node.VariableShowStmt.name)) };
  if ('DiscardStmt' in node)
    return { kind: 'discard', target: DISCARD_TARGETS[node.DiscardStmt.target ?? 'DISCARD_ALL'] };
  if ('PrepareStmt' in node) {
    const { name = '', query } = node.PrepareStmt;
    return { kind: 'prepare', name: bytesOf(name), of: classifyStatement(query, bytesOf) };
  }
  if ('ExecuteStmt' in node) return { kind: 'execute', name: bytesOf(node.ExecuteStmt.name ?? ''), into: false };
  if ('DeallocateStmt' in node) {
    const { name } = node.DeallocateStmt;
    return { kind: 'deallocate', name: name === undefined ? undefined : bytesOf(name) };
  }
  return OTHER;
}

/** In a UNION and its like, INTO sits on the leftmost SELECT. */
function selectsInto(select: SelectStmt): boolean {
  let leftmost: SelectStmt = select;
  while (leftmost.larg !== undefined) leftmost = leftmost.larg;
  return leftmost.intoClause !== undefined;
}

function classifyExplain({ options, query }: ExplainStmt, bytesOf: NameBytes): Statement {
  const isOn = (name: string): boolean => {
    const option: DefElem | undefined = lastOption(optionsOf(options), name);
    return option !== undefined && booleanOf(option.arg) !== false;
  };
  return { kind: 'explain', analyze: isOn('analyze'), pgweir: isOn('pgweir'), of: classifyStatement(query, bytesOf) };
}

function classifySet(set: VariableSetStmt, bytesOf: NameBytes): Statement {
  const { kind, args, is_local: local = false } = set;
  const name: string = bytesOf(lowerCase(set.name));
  if (kind === 'VAR_RESET_ALL') return { kind: 'reset', name: undefined, local };
  if (kind === 'VAR_RESET' || kind === 'VAR_SET_DEFAULT') return { kind: 'reset', name, local };
  if (kind === 'VAR_SET_MULTI') {
    if (name !== 'session characteristics') return transaction('set-transaction', false, optionsOf(args));
    const names: string[] = optionsOf(args).map((option: DefElem): string => `default_${option.defname}`);
    return { kind: 'set', names: [...new Set(names)], local };
  }
  if (TRANSACTION_SETTINGS.includes(name))
    return transaction('set-transaction', false, [{ defname: name, arg: args?.[0] }]);
  return { kind: 'set', names: [name], local };
}

function transaction(action: TransactionAction, chain: boolean, options: readonly DefElem[]): Statement {
  const level: string | undefined = textOf(lastOption(options, 'transaction_isolation')?.arg);
  return {
    kind: 'transaction',
    action,
    chain,
    readOnly: booleanOf(lastOption(options, 'transaction_read_only')?.arg),
    isolation: ISOLATIONS.find((isolation: Isolation): boolean => isolation === level),
  };
}

function optionsOf(nodes: readonly Node[] = []): DefElem[] {
  return nodes.flatMap((node: Node): DefElem[] => ('DefElem' in node ? [node.DefElem] : []));
}

function lastOption(options: readonly DefElem[], name: string): DefElem | undefined {
  return options.findLast((option: DefElem): boolean => option.defname === name);
}

/** A constant in lower case. The tree leaves out zeros and empty strings. */
function textOf(node: Node | undefined): string | undefined {
  if (node === undefined) return undefined;
  if ('Integer' in node) return String(node.Integer.ival ?? 0);
  if ('String' in node) return lowerCase(node.String.sval);
  if (!('A_Const' in node)) return undefined;
  const { ival, sval } = node.A_Const;
  return ival === undefined ? lowerCase(sval?.sval) : String(ival.ival ?? 0);
}

/** PostgreSQL takes any prefix of a truth word that is not ambiguous. */
function booleanOf(node: Node | undefined): boolean | undefined {
  const text: string | undefined = textOf(node);
  if (!text || text === 'o') return undefined;
  const begins = (word: string): boolean => word.startsWith(text);
  if (['true', 'yes', 'on', '1'].some(begins)) return true;
  return ['false', 'no', 'off', '0'].some(begins) ? false : undefined;
}

function lowerCase(text: string = ''): string {
  return text.replace(/[A-Z]+/g, (letters: string): string => letters.toLowerCase());
}
