import { getSystemErrorMap } from 'node:util';
import { messageOf } from '../protocol/errors.ts';

/** Why a file could not be read, in the words of strerror: "No such file or directory". */
export function fileErrorText(error: unknown): string {
  const text = getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1];
  return text ? text.charAt(0).toUpperCase() + text.slice(1) : messageOf(error);
}
