import { existsSync, mkdtempSync, readlinkSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { folder } from '../config/files.ts';

/** A folder laid out and updated as the kubelet does a volume. `swap` keeps the files that it is not given. */
export function mount(first: Record<string, string> = {}) {
  const { path } = folder();
  const data = join(path, '..data');
  const files: Record<string, string> = {};
  const swap = (changes: Record<string, string>) => {
    const old = existsSync(data) ? readlinkSync(data) : undefined;
    const version = mkdtempSync(join(path, '..version-'));
    for (const [name, text] of Object.entries(Object.assign(files, changes))) writeFileSync(join(version, name), text);
    symlinkSync(basename(version), `${data}_tmp`);
    renameSync(`${data}_tmp`, data);
    for (const name of Object.keys(changes)) {
      if (!existsSync(join(path, name))) symlinkSync(join('..data', name), join(path, name));
    }
    if (old) rmSync(join(path, old), { recursive: true });
  };
  swap(first);
  return { swap, at: (name: string) => join(path, name) };
}
