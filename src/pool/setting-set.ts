import { LRUCache } from 'lru-cache';

/** For a cache whose keys are made of settings, which clients choose. */
export const KEY_BOUNDS = {
  max: 1000,
  maxSize: 1024 * 1024,
  sizeCalculation: (_: unknown, key: string): number => key.length + 1,
};
/** Keys are compared for every query, which is quick only when equal ones are the same string. */
const keys: LRUCache<string, string> = new LRUCache<string, string>(KEY_BOUNDS);
const sets: LRUCache<string, SettingSet> = new LRUCache<string, SettingSet>(KEY_BOUNDS);

/** Settings as byte strings, by name. Never changed once made. */
export class SettingSet {
  private sortedKey: string | undefined = undefined;

  constructor(readonly values: ReadonlyMap<string, string>) {}

  /** Equal for equal sets, whatever their order. */
  get key(): string {
    if (this.sortedKey === undefined) {
      const text = this.pairs().sort().join('');
      this.sortedKey = firstOf(keys, text, text);
    }
    return this.sortedKey;
  }

  /** This set, or one just like it that is in use, so that thousands of clients do not each keep a copy. */
  shared(): SettingSet {
    return firstOf(sets, this.pairs().join(''), this);
  }

  /** A copy in which `name` comes last. */
  with(name: string, value: string): SettingSet {
    const values = new Map(this.values);
    values.delete(name);
    return new SettingSet(values.set(name, value));
  }

  /** A copy in which `name` keeps its place. */
  replacing(name: string, value: string): SettingSet {
    return this.values.get(name) === value ? this : new SettingSet(new Map(this.values).set(name, value));
  }

  filter(keep: (name: string) => boolean): SettingSet {
    return new SettingSet(new Map([...this.values].filter(([name]): boolean => keep(name))));
  }

  private pairs(): string[] {
    return [...this.values].map(([name, value]): string => `${name}\0${value}\0`);
  }
}

function firstOf<Value extends {}>(known: LRUCache<string, Value>, key: string, value: Value): Value {
  const first = known.get(key);
  if (first === undefined) known.set(key, value);
  return first ?? value;
}

export const NO_SETTINGS: SettingSet = new SettingSet(new Map());
