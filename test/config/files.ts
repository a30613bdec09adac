import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import type { Config, ConfigSource } from '../../src/config/config.ts';
import { ConfigError, loadConfig } from '../../src/config/load.ts';

/** A folder that lasts as long as the running test. */
export function folder(): { path: string; write(name: string, content: string | Buffer): string } {
  const path = mkdtempSync(join(tmpdir(), 'pgweir-ini-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return {
    path,
    write(name: string, content: string | Buffer): string {
      writeFileSync(join(path, name), content);
      return join(path, name);
    },
  };
}

export function load(content: string | Buffer, rest: Partial<ConfigSource> = {}): Config {
  return loadConfig({ file: folder().write('p.ini', content), env: {}, ...rest });
}

export function withoutFolders(messages: readonly string[]): string[] {
  return messages.map((message) => message.replace(/\S*pgweir-ini-\w+\//g, ''));
}

export function problemsOf(attempt: () => unknown): string[] {
  try {
    attempt();
  } catch (error) {
    if (error instanceof ConfigError) return withoutFolders(error.problems);
    throw error;
  }
  return [];
}
