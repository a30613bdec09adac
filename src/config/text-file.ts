import { isUtf8 } from 'node:buffer';
import { readFileBytes } from './file-reads.ts';

/** The bytes are in no encoding that can be told for certain. */
export class EncodingError extends Error {
  readonly line: number;

  constructor(line: number) {
    super(`line ${line} is not UTF-8 text; save the file as UTF-8`);
    this.line = line;
  }
}

const COMMENT_LINE = /^\s*[;#]/;

/**
 * The text of a file in UTF-8 or UTF-16, with no byte-order mark and with `\n` ending each line. A legacy code page
 * may appear in comment lines only: in a name or a password, a guess at it would be a silent misreading.
 * Throws what `readFileSync` throws, or an EncodingError.
 */
export function readTextFile(path: string): string {
  const bytes = readFileBytes(path);
  const encoding = encodingOf(bytes);
  const lines = new TextDecoder(encoding)
    .decode(bytes)
    .split(/\r\n?|\n/)
    // Files that were joined together keep their marks.
    .map((line) => line.replace(/^\uFEFF+/, ''));
  const damaged = encoding === 'utf-8' && !isUtf8(bytes);
  const bad = lines.findIndex(
    (line) => line.includes('\0') || (damaged && line.includes('\uFFFD') && !COMMENT_LINE.test(line)),
  );
  if (bad >= 0) throw new EncodingError(bad + 1);
  return lines.join('\n');
}

/** UTF-16 without a mark shows by its first character, which in these files is ASCII. */
function encodingOf([first, second]: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
