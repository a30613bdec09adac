import { onTestFinished } from 'vitest';
import { getCurrentTest } from 'vitest/suite';

const afterFile: (() => unknown)[] = [];

/** Runs `action` when the current test ends or, outside a test, when the file does. Newest first. */
export function cleanUpLater(action: () => unknown) {
  if (getCurrentTest()) onTestFinished(async () => void (await action()));
  else afterFile.push(action);
}

export async function cleanUpFile() {
  for (const action of afterFile.splice(0).reverse()) await action();
}
