import { setTimeout as delay } from 'node:timers/promises';

export const PATIENCE_MS = 15_000;

type Truthy<T> = Exclude<T, false | 0 | '' | null | undefined>;

/** Polls until `condition` gives something truthy, and gives that. Throwing counts as "not yet". */
export async function waitFor<T>(condition: () => T | Promise<T>, timeoutMs = PATIENCE_MS): Promise<Truthy<T>> {
  const deadline = Date.now() + timeoutMs;
  const failure = new Error(`never came true: ${condition}`);
  do {
    try {
      const value = await condition();
      if (value) return value as Truthy<T>;
    } catch (error) {
      failure.cause = error;
    }
    await delay(10);
  } while (Date.now() < deadline);
  throw failure;
}
