/** The syntax that HBA files, ident files and LDAP options share. */

export interface Word {
  readonly text: string;
  /** Quotes make a keyword an ordinary name. */
  readonly quoted: boolean;
}

/** Words joined by commas. */
export type Field = readonly [Word, ...Word[]];

/** What is wrong with one line. It never quotes an option's value, which may be a password. */
export class RuleError extends Error {}

export function splitFields(line: string): Field[] {
  const fields: [Word, ...Word[]][] = [];
  let afterComma = false;
  for (const [token] of line.matchAll(/#.*|,|(?:"[^"]*"|[^\s",#])+|"/gs)) {
    if (token.startsWith('#')) break;
    if (token === '"') throw new RuleError('a quote is never closed');
    if (token === '\\') throw new RuleError('a line cannot be continued with a backslash');
    const open = fields.at(-1);
    if (token === ',') {
      if (afterComma || !open) throw new RuleError('a name is missing before a comma');
      afterComma = true;
      continue;
    }
    const word = { text: unquote(token), quoted: token.startsWith('"') };
    if (afterComma && open) open.push(word);
    else fields.push([word]);
    afterComma = false;
  }
  if (afterComma) throw new RuleError('a name is missing after a comma');
  return fields;
}

function unquote(token: string): string {
  return token.replace(/"((?:[^"]|"")*)"/g, (_all: string, inner: string) => inner.replaceAll('""', '"'));
}

export function singleWord(field: Field | undefined, what: string): Word {
  if (field === undefined) throw new RuleError(`the line ends before its ${what}`);
  if (field.length > 1) throw new RuleError(`the ${what} cannot be a list`);
  return field[0];
}

/** `name=value` words, apart by spaces or commas. */
export function readOptions(fields: readonly Field[]): Map<string, string> {
  const options = new Map<string, string>();
  for (const { text } of fields.flat()) {
    const equals = text.indexOf('=');
    if (equals < 1) throw new RuleError('an option is not name=value; quote a value that holds a space or a comma');
    options.set(text.slice(0, equals).toLowerCase(), text.slice(equals + 1));
  }
  return options;
}

/** Refuses PostgreSQL's patterns. Taken as plain names they would never match, and so disarm a `reject` line. */
export function plainName({ text, quoted }: Word): string {
  if (text.startsWith('/')) throw new RuleError(`regular expressions are not supported: "${text}"`);
  if (text.startsWith('+') && !quoted) throw new RuleError(`role membership is not supported: "${text}"`);
  return text;
}

/** Calls `take` for each line that is not blank, and gives a problem for each that has a RuleError. */
export function eachLine(path: string, text: string, take: (fields: Field[], place: string) => void): string[] {
  const problems: string[] = [];
  for (const [index, line] of text.split(/\r\n?|\n/).entries()) {
    const place = `${path}:${index + 1}`;
    try {
      const fields = splitFields(line);
      if (fields.length > 0) take(fields, place);
    } catch (error) {
      if (!(error instanceof RuleError)) throw error;
      problems.push(`${place}: ${error.message}`);
    }
  }
  return problems;
}
