/** Fails if a folder of src imports from its own row or a higher one. Imports of types count. */
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import ts from 'typescript';

const ROWS: readonly (readonly string[])[] = [
  ['index.ts'],
  ['cli'],
  ['server'],
  ['admin'],
  ['session'],
  ['cache', 'guard', 'router'],
  ['catalog'],
  ['pool'],
  ['sql', 'auth'],
  ['protocol', 'config', 'telemetry'],
  ['threads', 'system'],
];

const root = process.argv[2] ?? 'src';
const folderOf = (path: string): string => path.split(sep)[0] ?? '';
const rowOf = (folder: string): number => ROWS.findIndex((row) => row.includes(folder));

function problemsIn(file: string): string[] {
  const path = join(root, file);
  const folder = folderOf(file);
  if (rowOf(folder) < 0) return [`${path}: its folder has no row in scripts/check-imports.ts`];

  const text = readFileSync(path, 'utf8');
  return ts.preProcessFile(text).importedFiles.flatMap(({ fileName, pos }) => {
    if (!fileName.startsWith('.')) return [];
    const target = folderOf(join(dirname(file), fileName));
    if (target === folder || rowOf(target) > rowOf(folder)) return [];
    return [`${path}:${text.slice(0, pos).split('\n').length}: ${folder} may not import ${fileName}`];
  });
}

const files = readdirSync(root, { recursive: true, encoding: 'utf8' }).filter((file) => file.endsWith('.ts'));
const problems = files.sort().flatMap(problemsIn);
for (const problem of problems) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
else console.log(`Imports point down in all ${files.length} files.`);
