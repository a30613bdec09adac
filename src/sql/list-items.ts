import { type KeyWriter, Mark } from './key.ts';

/** So that a list of one, which plans differently, is never confused with a longer one. */
const ALWAYS_KEPT = 2;
// These two bound the comparing done for each item.
const MOST_REMEMBERED = 32;
const LONGEST_REMEMBERED = 8192;
/** A comma's mark and its character. */
const COMMA_BYTES = 2;

/** The distinct items of one IN, ARRAY or VALUES list, as places in the key. */
export class ListItems {
  /** Where the item now being written starts. */
  itemStart = 0;
  private readonly starts: number[] = [];
  private readonly lengths: number[] = [];
  private count = 0;
  private shortened = false;

  get isPastStart(): boolean {
    return this.count >= ALWAYS_KEPT;
  }

  reset(): void {
    this.count = 0;
    this.shortened = false;
  }

  /** Ends the item. If it repeats an earlier one, takes it and its comma out of the key, and returns true. */
  endItem(key: KeyWriter): boolean {
    const length: number = key.length - this.itemStart;
    if (this.isPastStart && length > 0 && length <= LONGEST_REMEMBERED && this.wasSeen(key.bytes, length)) {
      key.length = this.itemStart - COMMA_BYTES;
      if (!this.shortened) key.mark(Mark.Repeats);
      this.shortened = true;
      return true;
    }
    if (this.count < MOST_REMEMBERED) {
      this.starts[this.count] = this.itemStart;
      this.lengths[this.count++] = length;
    }
    return false;
  }

  private wasSeen(bytes: Uint8Array, length: number): boolean {
    for (let item = 0; item < this.count; item++) {
      if (this.lengths[item] !== length) continue;
      const earlier = this.starts[item] as number;
      let same = 0;
      while (same < length && bytes[earlier + same] === bytes[this.itemStart + same]) same++;
      if (same === length) return true;
    }
    return false;
  }
}
