import { LRUCache } from 'lru-cache';
import { foldCase } from '../sql/fold-case.ts';

/** What decides the meaning of an unqualified name. */
export interface NameContext {
  readonly id: number;
  /** Undefined when the role or the path could not be read: then no name resolves. */
  readonly scope: Scope | undefined;
}

export interface Scope {
  readonly role: string;
  /** The elements of search_path, with `$user` still in place. */
  readonly path: readonly string[];
  /** As `nameContext` takes them. */
  readonly temporary: ReadonlySet<string>;
}

const MAX_NAME_BYTES = 63;
const NO_NAMES: ReadonlySet<string> = new Set();
const contexts = new LRUCache<string, NameContext>({
  max: 20_000,
  maxSize: 4_000_000,
  sizeCalculation: (_context: NameContext, key: string): number => key.length,
});
let lastId = 0;

/**
 * Takes `current_user`, and the setting as SHOW prints it. `temporary` has the names of the relations and types in the
 * client's temporary schema, and as `schema.table` each lasting table that one of them inherits from. It may have more.
 */
export function nameContext(role: string, searchPath: string, temporary: readonly string[] = []): NameContext {
  const key =
    temporary.length === 0 ? `${role}\0${searchPath}` : [role, searchPath, ...temporary.toSorted()].join('\0');
  let context = contexts.get(key);
  if (context === undefined) {
    const path = key.includes('\ufffd') ? undefined : splitSearchPath(searchPath);
    context = {
      id: ++lastId,
      scope: path && { role, path, temporary: temporary.length === 0 ? NO_NAMES : new Set(temporary) },
    };
    contexts.set(key, context);
  }
  return context;
}

/** Undefined for a list that PostgreSQL would refuse. */
export function splitSearchPath(setting: string): string[] | undefined {
  const element = /[ \t\n\r\f\v]*(?:"((?:[^"]|"")*)"|([^ \t\n\r\f\v,"][^ \t\n\r\f\v,]*))[ \t\n\r\f\v]*(?:,|$)/y;
  const names: string[] = [];
  if (/^[ \t\n\r\f\v]*$/.test(setting)) return names;
  while (element.lastIndex < setting.length) {
    const match = element.exec(setting);
    if (match === null) return undefined;
    const name = match[1]?.replaceAll('""', '"') ?? foldCase(match[2] ?? '');
    names.push(truncate(name));
  }
  return names;
}

function truncate(name: string): string {
  const bytes = Buffer.from(name);
  if (bytes.length <= MAX_NAME_BYTES) return name;
  let end = MAX_NAME_BYTES;
  while (((bytes[end] ?? 0) & 0xc0) === 0x80) end--;
  return bytes.toString('utf8', 0, end);
}

export function isTemporarySchema(schema: string | undefined): boolean {
  return schema !== undefined && /^pg_temp(_\d+)?$/.test(schema);
}

/** The schemas that a scope searches, in order, before existence and USAGE are considered. */
export function schemasOf({ role, path }: Scope): string[] {
  const schemas = path.map((name: string): string => (name === '$user' ? role : name));
  if (!schemas.includes('pg_catalog')) schemas.unshift('pg_catalog');
  return schemas.filter((name: string): boolean => name !== '' && name !== 'pg_temp');
}
