import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { partOfHeap } from '../../config/heap.ts';
import { rowType } from '../../protocol/server-messages.ts';
import type { Dialect } from '../../sql/dialect.ts';
import type { Shape } from '../../sql/shape.ts';
import type { Circumstances } from './circumstances.ts';

/** What the server said of a statement: the bodies of its ParameterDescription and RowDescription. */
export interface Description {
  readonly parameters: Buffer;
  readonly row: Buffer | undefined;
}

/** Many clients prepare the same texts, so they hold one copy between them. */
const definitions: LRUCache<string, Buffer> = new LRUCache({
  maxSize: partOfHeap(32, 16),
  sizeCalculation: (definition: Buffer): number => definition.length + 200,
});

let lastSerial = 0;

/** One client's prepared statement: enough to prepare it again on any backend. */
export class Prepared {
  /** What it counts for against the client's limit. */
  readonly size: number;
  readonly serial: number = ++lastSerial;
  /** Equal for statements that one server-side statement can serve. Until it is described, it equals no other's. */
  identity: string | number = this.serial;
  /** The columns that the client was promised; undefined when that is not known. */
  resultType: string | undefined = undefined;
  /** For SQL's PREPARE: the statement inside it, in the form of a definition. */
  inner: Buffer | undefined = undefined;

  /**
   * @param definition a Parse from its text onwards; for SQL's PREPARE, that statement in the same form
   * @param textLength how many bytes of `definition` come before the NUL
   * @param shape undefined if the text could not be read safely
   * @param circumstances undefined if they were changing at the time
   */
  constructor(
    public definition: Buffer,
    readonly textLength: number,
    readonly shape: Shape | undefined,
    readonly dialect: Dialect,
    readonly circumstances: Circumstances | undefined,
    readonly fromSql: boolean = false,
  ) {
    this.size = definition.length;
  }

  /** The definition of what a Bind of it runs. */
  get runnable(): Buffer {
    return this.inner ?? this.definition;
  }

  /** Fixes the parameter types, as the server does. Statements from before the catalog's `epoch` are not shared. */
  describe(description: Description, epoch: number): void {
    this.resultType = resultTypeOf(description);
    this.inner &&= ownCopy(this.inner.subarray(0, this.inner.indexOf(0) + 1), description.parameters);
    if (this.fromSql) return;
    const text = this.definition.subarray(0, this.textLength + 1);
    const digest = createHash('sha256').update(text).update(description.parameters);
    const key = digest.copy().digest('base64');
    this.definition = definitions.get(key) ?? ownCopy(text, description.parameters);
    definitions.set(key, this.definition);
    if (this.circumstances === undefined || this.shape === undefined || this.shape.mentionsTime) return;
    digest.update(description.row ?? '').update(`${epoch}\0${this.circumstances.key}`);
    this.identity = digest.digest('base64');
  }
}

export function resultTypeOf({ row }: Description): string {
  return row === undefined ? '' : rowType(row);
}

/** Long-lived, so it must not keep one of Node's shared slabs alive. */
function ownCopy(text: Buffer, parameters: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(text.length + parameters.length);
  parameters.copy(copy, text.copy(copy));
  return copy;
}
