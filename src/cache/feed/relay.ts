import { quoteLiteral } from '../../sql/quote.ts';
import { Batcher } from './batcher.ts';
import { Change, Changes, MAX_TABLES } from './changes.ts';
import type { Line } from './line.ts';
import { type Transaction, visibilityIn } from './transactions.ts';

const GATHER_MS = 5;
const MAX_WAITING = 100_000;

const VIEW_FILES = "(SELECT string_agg(oid || ':' || relfilenode, ' ') FROM pg_class WHERE relkind = 'm')";

/** A plain read of the catalog, which unlike a cast to regclass needs no privilege and no lock. 0 is "not found". */
function oidsOf(names: readonly string[]): string {
  return `(SELECT string_agg(coalesce((SELECT oid FROM pg_class WHERE relname = part[2]::name
      AND relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = part[1]::name)), 0)::text, ' ' ORDER BY place)
    FROM unnest(ARRAY[${names.map(quoteLiteral).join(',')}]::text[]) WITH ORDINALITY AS given (name, place),
      parse_ident(name) AS part)`;
}

/**
 * Publishes decoded transactions by table OID. Names are looked up anew for each batch: the WAL does not show when one
 * passes to another table.
 */
export class Relay {
  private waiting: Transaction[] = [];
  private readonly batcher: Batcher;
  /** `oid:file` of each materialized view. A new file is the only trace that REFRESH leaves. */
  private viewFiles: Set<string> | undefined = undefined;
  private viewFilesInDoubt = true;

  constructor(
    private readonly line: Line,
    private readonly onFailure: (error: unknown) => void,
  ) {
    this.batcher = new Batcher(GATHER_MS, (): Promise<void> => this.publish().catch(onFailure));
  }

  add(transaction: Transaction): void {
    if (this.waiting.push(transaction) > MAX_WAITING) this.onFailure(new Error('too many commits await publishing'));
    else if (transaction.mark === undefined) this.batcher.soon();
    else this.batcher.now();
  }

  stop(): void {
    this.batcher.stop();
    this.waiting = [];
  }

  private async publish(): Promise<void> {
    const batch = this.waiting.splice(0);
    const marks = batch.flatMap(({ mark }): string[] => (mark === undefined ? [] : [mark]));
    const writers = batch.filter(({ mark, tables, incomplete }): boolean => !mark || incomplete || tables.size > 0);
    for (const writer of writers) writer.mark = undefined;
    const changes = await this.changesOf(writers, marks.length > 0);
    await this.line.say({ kind: 'decoded', changes }, { kind: 'passed', marks });
  }

  private async changesOf(writers: readonly Transaction[], marked: boolean): Promise<Changes> {
    const changes = new Changes();
    this.viewFilesInDoubt ||= writers.length > 0;
    const checksViews = this.viewFilesInDoubt && (marked || writers.some(({ tables }): boolean => tables.size === 0));
    if (writers.length === 0 && !checksViews) return changes;

    const names = [...new Set(writers.flatMap(({ tables }): string[] => [...tables]))].slice(0, MAX_TABLES);
    const sql = `SELECT pg_current_snapshot(), ${oidsOf(names)}, ${checksViews ? VIEW_FILES : 'NULL'}`;
    const [[snapshot, found, files] = []] = await this.line.ask(sql);
    const oids = new Map(found?.split(' ').map((oid, at): [string | undefined, number] => [names[at], Number(oid)]));
    if (checksViews) this.compareViewFiles(new Set(files?.split(' ')), changes);

    const isVisible = visibilityIn(snapshot ?? '');
    for (const writer of writers) {
      // A commit is in the WAL before queries see it, and long before if it waits for a synchronous standby. Told of
      // now, it would be followed by a fill with the old rows.
      if (!isVisible(writer.xid)) this.add(writer);
      else addChanges(changes, writer, oids);
    }
    return changes;
  }

  private compareViewFiles(files: Set<string>, changes: Changes): void {
    for (const file of files) if (this.viewFiles?.has(file) === false) changes.addTable(Number.parseInt(file, 10));
    this.viewFiles = files;
    this.viewFilesInDoubt = false;
  }
}

function addChanges(changes: Changes, writer: Transaction, oids: ReadonlyMap<string | undefined, number>): void {
  if (writer.incomplete) changes.flags |= Change.Anything;
  if (writer.tables.size === 0) changes.flags |= Change.Catalog;
  for (const name of writer.tables) {
    const oid = oids.get(name);
    if (oid) changes.addTable(oid);
    else changes.flags |= Change.Anything | Change.Catalog;
  }
}
