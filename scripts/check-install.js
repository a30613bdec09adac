/** Fails if a package that the lock file has for this platform is missing. Plain JavaScript, as tsx may be the one. */
import { existsSync, readFileSync } from 'node:fs';

const libc = process.report.getReport().header.glibcVersionRuntime ? 'glibc' : 'musl';
const { packages } = JSON.parse(readFileSync('package-lock.json', 'utf8'));

const missing = Object.entries(packages)
  .filter(([, { os, cpu }]) => os?.includes(process.platform) && cpu?.includes(process.arch))
  .filter(([, entry]) => entry.libc?.includes(libc) ?? true)
  .map(([path]) => path)
  .filter((path) => !existsSync(`${path}/package.json`));

if (missing.length > 0) {
  console.error(`npm did not install ${missing.join(', ')}`);
  process.exitCode = 1;
}
