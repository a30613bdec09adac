import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { PasswordSource } from '../../src/auth/password-source.ts';
import { scratch, scratchFile } from './certificates.ts';

describe('a password file', () => {
  it('loses its byte-order mark and line end, and keeps its spaces', async () => {
    expect(await new PasswordSource({ file: scratchFile('\ufeff two words \r\n') }).get()).toBe(' two words ');
  });

  it('is read again when its time is up, or when a server has refused it', async () => {
    const file = scratchFile('old');
    const brief = new PasswordSource({ file, refreshMs: 0 });
    const lasting = new PasswordSource({ file, refreshMs: 3_600_000 });
    await Promise.all([brief.get(), lasting.get()]);
    writeFileSync(file, 'new');
    expect([await brief.get(), await lasting.get()]).toEqual(['new', 'old']);
    lasting.forget();
    expect(await lasting.get()).toBe('new');
  });

  it('may be missing at first and appear later', async () => {
    const file = join(scratch, 'late');
    const source = new PasswordSource({ file });
    await expect(source.get()).rejects.toThrow(`password file ${file} failed with ENOENT`);
    writeFileSync(file, 'here');
    expect(await source.get()).toBe('here');
  });
});

describe('a password command', () => {
  it('runs once for callers that arrive together', async () => {
    const runs = scratchFile('');
    const source = new PasswordSource({ command: `echo run >> '${runs}'; echo token` });
    const first = source.get();
    source.forget();
    expect(await Promise.all([first, source.get(), source.get()])).toEqual(['token', 'token', 'token']);
    expect(readFileSync(runs, 'utf8')).toBe('run\n');
    expect(inspect(source, { showHidden: true, depth: null })).not.toContain('token');
  });

  it.each([
    ['echo hunter2; echo hunter2 >&2; exit 3', 'exited with status 3'],
    ['echo hunter2; echo hunter2', 'gave more than one line'],
    ['true hunter2', 'gave an empty password'],
    ['yes hunter2', 'gave more than 65535 bytes'],
  ])('%j fails without showing itself or its output', async (command: string, why: string) => {
    const error: unknown = await new PasswordSource({ command }).get().catch((thrown: unknown) => thrown);
    expect(error).toHaveProperty('message', `password command ${why}`);
    expect(inspect(error)).not.toContain('hunter2');
  });

  it('is given up when it takes too long', async () => {
    const source = new PasswordSource({ command: 'sleep 60', timeoutMs: 50 });
    await expect(source.get()).rejects.toThrow('password command gave no answer in 50 ms');
  });
});
