import { getSystemErrorMap } from 'node:util';
import { ValueError } from './kinds.ts';
import { EncodingError, readTextFile } from './text-file.ts';

export class ConfigError extends Error {
  /** Each starts with its place, such as `pgweir.ini:12: `, and none holds a secret. */
  readonly problems: readonly string[];

  constructor(problems: readonly string[]) {
    super(problems.join('\n'));
    this.name = 'ConfigError';
    this.problems = problems;
  }
}

/** What one load has to say. Reading goes on after a problem, so that a single run reports them all. */
export class Findings {
  readonly problems: string[] = [];
  readonly notices: string[] = [];

  problem(place: string, cause: string): void {
    this.problems.push(`${place}: ${cause}`);
  }

  notice(place: string, remark: string): void {
    this.notices.push(`${place}: ${remark}`);
  }

  /** Turns a ValueError from `read` into a problem. */
  attempt<T>(place: string, read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof ValueError)) throw error;
      this.problem(place, error.message);
      return undefined;
    }
  }

  /** The lines of a file, or undefined after a problem. `namedAt` is the place that asked for the file. */
  readLines(path: string, namedAt: string): string[] | undefined {
    try {
      return readTextFile(path).split('\n');
    } catch (error) {
      if (error instanceof EncodingError)
        this.problem(`${path}:${error.line}`, 'this line is not UTF-8; save the file as UTF-8');
      else this.problem(namedAt, readFailure(path, error as NodeJS.ErrnoException));
      return undefined;
    }
  }

  /** By file and line. Those of one line stay in the order found. */
  problemsInOrder(): string[] {
    const sortKey = (problem: string): string =>
      problem.slice(0, problem.indexOf(': ')).replace(/\d+$/, (line) => line.padStart(9, '0'));
    return this.problems.toSorted((a, b) => Number(sortKey(a) > sortKey(b)) - Number(sortKey(a) < sortKey(b)));
  }
}

function readFailure(path: string, error: NodeJS.ErrnoException): string {
  const cause = getSystemErrorMap().get(error.errno ?? 0)?.[1] ?? error.message;
  const relative = error.code === 'ENOENT' && !/^([/\\]|\w:)/.test(path);
  return `cannot read ${path}: ${cause}${relative ? ' (a relative path starts at the working directory)' : ''}`;
}
