import { LRUCache } from 'lru-cache';
import { partOfHeap } from '../config/heap.ts';
import type { Shape } from '../sql/shape.ts';
import type { Effects } from './effects.ts';
import { type CatalogQuery, createFactCache, type FactCache, FactReader } from './fact-reader.ts';
import { type Followed, followOutline } from './follow.ts';
import { type NameContext, nameContext } from './name-context.ts';
import { type Outline, outlineOf, ownEffects } from './outline.ts';
import { Watch } from './watch.ts';

export { type CatalogQuery, type NameContext, nameContext };

export interface CatalogOptions {
  /** Called when a check finds that definitions or privileges have changed, after what was known is dropped. */
  readonly onOutsideChange?: () => void;
}

interface Answer {
  /** The `Knowledge.id` that it is part of. A number, so that a shape does not keep dropped knowledge alive. */
  readonly knowledge: number;
  readonly shape: number;
  readonly context: NameContext;
  readonly effects: Effects;
}

/** Kept in `Shape.memo`, and so shared by the catalogs of all databases. */
class Memo {
  /** Set if the shape needs no catalog. */
  local: Effects | undefined = undefined;
  latest: Answer | undefined = undefined;
  readonly outline: Promise<Outline>;

  constructor(shape: Shape) {
    this.outline = outlineOf(shape).then((outline: Outline): Outline => {
      if (outline.some(({ usage }): boolean => usage.needsCatalog)) return outline;
      this.local = ownEffects(outline);
      return [];
    });
  }
}

const ANSWER_CACHE_BYTES: number = partOfHeap(32, 16);
const ANSWER_BYTES = 400;
const MAX_RELATION_NAMES = 200_000;
const CONTEXTS_PER_SHAPE: number = 2 ** 20;

let lastKnowledge = 0;

/** All that is dropped at once. A look-up writes to the one that it began with, so a late result is never seen. */
class Knowledge {
  readonly id: number = ++lastKnowledge;
  readonly facts: FactCache = createFactCache();
  readonly answers: LRUCache<number, Answer> = new LRUCache({ maxSize: ANSWER_CACHE_BYTES });
}

function memoOf(shape: Shape): Memo {
  shape.memo ??= new Memo(shape);
  return shape.memo as Memo;
}

/** Not unique: an answer says whose it is. */
function keyOf(shape: Shape, context: NameContext): number {
  return shape.id * CONTEXTS_PER_SHAPE + (context.id % CONTEXTS_PER_SHAPE);
}

/** The effects of texts in one database. It has no timer and no connection: callers bring both. */
export class Catalog {
  /** Grows whenever knowledge is dropped. */
  epoch = 0;
  private knowledge: Knowledge = new Knowledge();
  private readonly watch: Watch;
  private names: Map<number, string> = new Map();
  /** For effects that callers still hold from before `names` filled up. */
  private olderNames: Map<number, string> = new Map();

  constructor(options: CatalogOptions = {}) {
    this.watch = new Watch((): void => {
      this.forget();
      options.onOutsideChange?.();
    });
  }

  /** Of the definitions at the last check. Equal on instances that found the same. */
  get fingerprint(): string | undefined {
    return this.watch.fingerprint;
  }

  /** Undefined if the effects are not known or not trusted: then call `resolve`. */
  peek(shape: Shape, context: NameContext | undefined): Effects | undefined {
    const memo = shape.memo as Memo | undefined;
    if (memo === undefined) return undefined;
    if (memo.local !== undefined) return memo.local;
    const effects = context && this.recall(shape, memo, context);
    return effects !== undefined && this.watch.admit() ? effects : undefined;
  }

  /** Undefined if the text needs the catalog. Otherwise `peek` gives the same from now on, in any context. */
  async resolveLocally(shape: Shape): Promise<Effects | undefined> {
    const memo = memoOf(shape);
    await memo.outline;
    return memo.local;
  }

  /** Never rejects, and does not use `query` once it has returned. */
  async resolve(shape: Shape, context: NameContext, query: CatalogQuery): Promise<Effects> {
    const memo = memoOf(shape);
    const outline = await memo.outline;
    if (memo.local !== undefined) return memo.local;
    if (context.scope === undefined) return ownEffects(outline, 'the search path could not be read');
    let reader: FactReader | undefined;
    try {
      await this.watch.refresh(query);
      const known = this.recall(shape, memo, context);
      if (known !== undefined) return known;
      // Without an older fingerprint, no check could tell that what is read now has changed.
      const knowledge = this.watch.hasBaseline ? this.knowledge : new Knowledge();
      reader = new FactReader(knowledge.facts, query);
      const followed = await followOutline(outline, context.scope, reader);
      this.remember(knowledge, shape, context, followed);
      return followed.effects;
    } catch {
      return ownEffects(outline, 'the catalog could not be read');
    } finally {
      await reader?.close();
    }
  }

  /** For a statement that may have been DDL: nothing is trusted until the next check, and all is kept if it passes. */
  suspect(): void {
    this.watch.suspect();
  }

  /** Call a few times a second, with a time in milliseconds. */
  tick(now: number): void {
    this.watch.tick(now);
  }

  /** Checks for outside changes now. Never rejects: if the check fails, nothing is trusted until one succeeds. */
  async verify(query: CatalogQuery): Promise<void> {
    await this.watch.check(query).catch((): void => this.suspect());
  }

  /** `schema.table`, for a relation in effects that this catalog returned. */
  relationName(oid: number): string | undefined {
    return this.names.get(oid) ?? this.olderNames.get(oid);
  }

  private recall(shape: Shape, memo: Memo, context: NameContext): Effects | undefined {
    const { latest } = memo;
    if (latest?.knowledge === this.knowledge.id && latest.context === context) return latest.effects;
    const answer = this.knowledge.answers.get(keyOf(shape, context));
    if (answer?.context !== context || answer.shape !== shape.id) return undefined;
    memo.latest = answer;
    return answer.effects;
  }

  private remember(knowledge: Knowledge, shape: Shape, context: NameContext, { effects, names }: Followed): void {
    if (this.names.size > MAX_RELATION_NAMES) {
      this.olderNames = this.names;
      this.names = new Map();
      this.forget();
    }
    for (const [oid, name] of names) {
      if (knowledge === this.knowledge || !this.names.has(oid)) this.names.set(oid, name);
    }
    const size = ANSWER_BYTES + 8 * names.length + 64 * effects.settings.length;
    knowledge.answers.set(
      keyOf(shape, context),
      { knowledge: knowledge.id, shape: shape.id, context, effects },
      { size },
    );
  }

  private forget(): void {
    this.epoch++;
    this.knowledge = new Knowledge();
  }
}
