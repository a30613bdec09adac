/** The C library, through the optional koffi package. */
import { createRequire } from 'node:module';

type NativeCall = (...values: (number | string | ArrayBufferView)[]) => number;

/** The part of koffi in use. Its own types are absent wherever the package is. */
interface Koffi {
  errno(): number;
  load(path: string | null): { func(declaration: string): NativeCall };
}

/** Throws without koffi. */
export function loadLibc(): { func(declaration: string): NativeCall; errno(): number } {
  const koffi = createRequire(import.meta.url)('koffi') as Koffi;
  const library = koffi.load(null);
  return { func: (declaration): NativeCall => library.func(declaration), errno: (): number => koffi.errno() };
}
