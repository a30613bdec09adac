import { LRUCache } from 'lru-cache';
import { partOfHeap } from '../config/heap.ts';
import { decodeFact } from './decode-facts.ts';
import { type FactKey, type FactKind, factQuery } from './fact-queries.ts';
import type { Facts } from './facts.ts';

/** Runs one SELECT, with search_path = pg_catalog, and gives its rows as text. */
export type CatalogQuery = (sql: string) => Promise<(string | null)[][]>;

type Fact = Facts[FactKind] | undefined;

/** Facts that are all as new as the catalog's fingerprint. It is replaced, never emptied, when they may not be. */
export type FactCache = LRUCache<string, { readonly fact: Fact }>;

interface Request extends FactKey {
  readonly id: string;
  readonly resolve: (fact: Fact) => void;
  readonly reject: (error: unknown) => void;
}

const CACHE_BYTES: number = partOfHeap(16, 32);
const ENTRY_BYTES = 200;
const KEYS_PER_QUERY = 500;

export function createFactCache(): FactCache {
  return new LRUCache({ maxSize: CACHE_BYTES });
}

/** Gives one analysis its facts. All that it asks for at one step go in one query, and one query runs at a time. */
export class FactReader {
  /** Holds what this analysis has used, so that the cache may evict it meanwhile. */
  private readonly asked: Map<string, Promise<Fact>> = new Map();
  private readonly waiting: Request[] = [];
  private running: Promise<void> | undefined;
  private closed = false;

  constructor(
    private readonly cache: FactCache,
    private readonly query: CatalogQuery,
  ) {}

  /** Undefined if there is no such object. */
  get<Kind extends FactKind>(kind: Kind, a: string | number = '', b = ''): Promise<Facts[Kind] | undefined> {
    const id = `${kind}\0${a}\0${b}`;
    let fact = this.asked.get(id);
    if (fact === undefined) {
      const known = this.cache.get(id);
      fact = known ? Promise.resolve(known.fact) : this.request({ kind, a: String(a), b }, id);
      this.asked.set(id, fact);
    }
    return fact as Promise<Facts[Kind] | undefined>;
  }

  /** After this the query function is not in use, and is never called again. */
  async close(): Promise<void> {
    this.closed = true;
    await this.running;
  }

  private request(key: FactKey, id: string): Promise<Fact> {
    return new Promise((resolve, reject): void => {
      this.waiting.push({ ...key, id, resolve, reject });
      this.running ??= this.run();
    });
  }

  private async run(): Promise<void> {
    for (;;) {
      // A tick queued from a microtask runs after all the others, when every branch has asked for what it needs.
      await new Promise<void>((resolve): void => queueMicrotask((): void => process.nextTick(resolve)));
      const batch = this.waiting.splice(0, KEYS_PER_QUERY);
      if (batch.length === 0) break;
      try {
        await this.answer(batch);
      } catch (error) {
        this.closed = true;
        for (const request of batch) request.reject(error);
      }
    }
    this.running = undefined;
  }

  private async answer(batch: readonly Request[]): Promise<void> {
    if (this.closed) throw new Error('the look-up has ended');
    const rows = await this.query(factQuery(batch));
    const answers = new Map(rows.map(([index, json]): [number, string | null | undefined] => [Number(index), json]));
    for (const [index, { kind, id, resolve }] of batch.entries()) {
      const json = answers.get(index);
      if (json === undefined) throw new Error('the catalog left a question unanswered');
      const fact = json === null ? undefined : decodeFact(kind, json);
      this.cache.set(id, { fact }, { size: ENTRY_BYTES + id.length + 2 * (json?.length ?? 0) });
      resolve(fact);
    }
  }
}
