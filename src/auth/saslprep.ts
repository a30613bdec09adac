/**
 * SASLprep as PostgreSQL does it: the characters are judged before NFKC, where RFC 4013 and its libraries judge them
 * after. So only the tables of @mongodb-js/saslprep are used. It does not export them, hence its exact version.
 */
import { isAscii, isUtf8 } from 'node:buffer';
import { createRequire } from 'node:module';

type TableName =
  | 'non_ASCII_space_characters'
  | 'commonly_mapped_to_nothing'
  | 'prohibited_characters'
  | 'unassigned_code_points'
  | 'bidirectional_r_al'
  | 'bidirectional_l';
type Tables = Readonly<Record<TableName, { get(codePoint: number): boolean }>>;

/** The table of prohibited characters lacks two of these. */
const NONCHARACTER = /\p{Noncharacter_Code_Point}/u;

let tables: Tables | undefined;

/** A password that SASLprep forbids or empties keeps its raw bytes. */
export function saslprep(password: Buffer): Buffer | string {
  if (isAscii(password) || !isUtf8(password)) return password;
  const mapped = [...password.toString()]
    .map((character): string => (isIn('non_ASCII_space_characters', character) ? ' ' : character))
    .filter((character): boolean => !isIn('commonly_mapped_to_nothing', character));
  const allowed = mapped.length > 0 && !mapped.some(isProhibited) && keepsOneDirection(mapped);
  return allowed ? mapped.join('').normalize('NFKC') : password;
}

function isProhibited(character: string): boolean {
  return (
    isIn('prohibited_characters', character) ||
    isIn('unassigned_code_points', character) ||
    NONCHARACTER.test(character)
  );
}

/** RFC 3454, section 6. */
function keepsOneDirection(characters: readonly string[]): boolean {
  const rightToLeft = characters.map((character): boolean => isIn('bidirectional_r_al', character));
  if (!rightToLeft.includes(true)) return true;
  const mixed = characters.some((character): boolean => isIn('bidirectional_l', character));
  return !mixed && rightToLeft[0] === true && rightToLeft.at(-1) === true;
}

function isIn(table: TableName, character: string): boolean {
  tables ??= loadTables();
  return tables[table].get(character.codePointAt(0) ?? 0);
}

function loadTables(): Tables {
  const load = createRequire(createRequire(import.meta.url).resolve('@mongodb-js/saslprep'));
  return load('./memory-code-points.js').createMemoryCodePoints(load('./code-points-data.js').default);
}
