/** Reads the lines of the test_decoding plugin. Names stay as it quotes them, in byte strings. */
import { MAX_TABLES } from './changes.ts';
import { MARK_PREFIX } from './rounds.ts';

/** One committed transaction. With no table and no mark, it wrote only to the catalog. */
export interface Transaction {
  readonly xid: number;
  readonly tables: Set<string>;
  /** It changed more than `tables` lists. */
  incomplete: boolean;
  mark: string | undefined;
}

const IDENTIFIER = '(?:"(?:[^"]|"")+"|[a-z0-9_]+)';
const NAME = new RegExp(`${IDENTIFIER}\\.${IDENTIFIER}`, 'g');
const CHANGE = new RegExp(`^table (${NAME.source}(?:, ${NAME.source})*): (?:INSERT|UPDATE|DELETE|TRUNCATE):`);
const MARK = new RegExp(`^message: transactional: 1 prefix: ${MARK_PREFIX}, sz: 32 content:([0-9a-f]{32})$`);

export class TransactionReader {
  private open: Transaction | undefined = undefined;
  /** The start of the last change's line. A bulk write repeats it. */
  private lastHead: string | undefined = undefined;

  /** `line` may be cut short. Gives a transaction when its last line is read. */
  read(line: string): Transaction | undefined {
    const { open } = this;
    if (line.startsWith('message: ')) {
      if (open !== undefined) open.mark ??= MARK.exec(line)?.[1];
    } else if (open === undefined) {
      const xid = /^BEGIN (\d+)$/.exec(line)?.[1];
      if (xid === undefined) throw new Error('the decoded WAL has a change outside any transaction');
      this.open = { xid: Number(xid), tables: new Set(), incomplete: false, mark: undefined };
    } else if (line.startsWith('COMMIT ')) {
      this.open = this.lastHead = undefined;
      return open;
    } else if (this.lastHead === undefined || !line.startsWith(this.lastHead)) {
      const [head, names] = CHANGE.exec(line) ?? [];
      this.lastHead = head;
      if (names === undefined || open.tables.size >= MAX_TABLES) open.incomplete = true;
      else for (const [name] of names.matchAll(NAME)) open.tables.add(name);
    }
    return undefined;
  }
}

/** Whether a snapshot, as `xmin:xmax:xip,…` with 64-bit ids, shows the committed transaction with a 32-bit id. */
export function visibilityIn(snapshot: string): (xid: number) => boolean {
  const [, xmax = 0, ...running] = (snapshot.match(/\d+/g) ?? []).map((id): number => Number(BigInt(id) % 2n ** 32n));
  return (xid): boolean => ((xid - xmax) | 0) < 0 && !running.includes(xid);
}
