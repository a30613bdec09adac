/** Settings as byte strings, by name. Never changed once made. */
export class SettingSet {
  private sortedKey: string | undefined = undefined;

  constructor(readonly values: ReadonlyMap<string, string>) {}

  /** Equal for equal sets, whatever their order. */
  get key(): string {
    this.sortedKey ??= [...this.values]
      .map(([name, value]): string => `${name}\0${value}\0`)
      .sort()
      .join('');
    return this.sortedKey;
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
}

export const NO_SETTINGS: SettingSet = new SettingSet(new Map());
