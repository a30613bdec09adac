/** Writes docs/settings.md from the settings table. With `--check`, fails instead if the page is out of date. */
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { DATABASE_KEYS, type EntryKeys, PEER_KEYS, USER_KEYS, ZERO_INHERITS } from '../src/config/entry-keys.ts';
import type { Setting, Support } from '../src/config/setting.ts';
import { TOPICS } from '../src/config/settings.ts';

const PAGE = fileURLToPath(new URL('../docs/settings.md', import.meta.url));

const INTRODUCTION = `# Settings

<!-- Generated from src/config by \`npx tsx scripts/settings-reference.ts\`. Edit the table there. -->

Each setting goes in the \`[pgweir]\` or \`[pgbouncer]\` section, or in the environment as \`PGWEIR_<NAME>\`.
[Configuration](configuration.md) explains the file and how values are written. The type gives the unit of a bare number.

The last column says **restart** where a reload cannot change the setting, and **database** or **user** where an entry
of that section can override it.`;

const code = (text: string): string => `\`${text}\``;
const row = (...cells: string[]): string => `| ${cells.join(' | ')} |`;
const head = (...cells: string[]): string => `${row(...cells)}\n|${'---|'.repeat(cells.length)}`;

/** An entry's key overrides a setting where the two are one row of the table. */
const overrides = (keys: EntryKeys, name: string): boolean =>
  Object.values(TOPICS).some((topic) => name in topic && topic[name] === keys[name]);

function supportText(support: Support): string {
  if (support.status === 'works') return '';
  if (support.status === 'no meaning') return ` **No meaning here:** ${support.reason}.`;
  const outcome = support.security ? 'stops the start' : 'has no effect';
  return ` **Not built:** ${support.only?.label ?? 'setting it'} ${outcome}.`;
}

function settingRow([name, setting]: [string, Setting<unknown>]): string {
  const fallback = setting.default ?? '';
  const isLong = fallback.length > 30;
  const marks = [
    setting.restart && 'restart',
    overrides(DATABASE_KEYS, name) && 'database',
    overrides(USER_KEYS, name) && 'user',
  ];
  return row(
    code(name),
    setting.kind.label,
    fallback === '' || isLong ? '' : code(fallback),
    `${setting.meaning}${isLong ? ` Default: ${code(fallback)}` : ''}${supportText(setting.support)}`,
    marks.filter(Boolean).join(', '),
  );
}

function entrySection(section: string, keys: EntryKeys): string {
  const names = Object.keys(keys);
  const rows = Object.entries(keys)
    .filter(([name]) => !overrides(keys, name))
    .map(([name, { kind, meaning }]) => row(code(name), kind.label, meaning));
  const shared = names.filter((name) => overrides(keys, name));
  const inheriting = shared.filter((name) => ZERO_INHERITS.has(name));
  return [
    `## Keys of \`[${section}]\``,
    [head('Key', 'Type', 'Meaning'), ...rows].join('\n'),
    shared.length > 0 && `An entry can also set ${shared.map(code).join(', ')}.`,
    inheriting.length > 0 && `In an entry, 0 means "as the global setting" for ${inheriting.map(code).join(', ')}.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}

const page = `${[
  INTRODUCTION,
  ...Object.entries(TOPICS).map(
    ([topic, settings]) =>
      `## ${topic}\n\n${[head('Setting', 'Type', 'Default', 'Meaning', 'Notes'), ...Object.entries(settings).map(settingRow)].join('\n')}`,
  ),
  entrySection('databases', DATABASE_KEYS),
  entrySection('users', USER_KEYS),
  entrySection('peers', PEER_KEYS),
].join('\n\n')}\n`;

if (!process.argv.includes('--check')) {
  writeFileSync(PAGE, page);
} else if (readFileSync(PAGE, 'utf8').replaceAll('\r\n', '\n') !== page) {
  console.error('docs/settings.md is out of date: run npx tsx scripts/settings-reference.ts');
  process.exitCode = 1;
}
