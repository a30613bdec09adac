import { refusals } from '../protocol/refusals.ts';
import type { Backend } from './backend.ts';
import type { Pool } from './pool.ts';
import type { Waiter } from './wait-queue.ts';

/**
 * Runs pgweir's own work on a backend of the pool, ahead of the clients in line. `work` must leave the backend
 * idle and its residue true, or it is closed.
 */
export async function withBackend<T>(
  pool: Pool,
  timeoutMs: number,
  work: (backend: Backend) => Promise<T>,
): Promise<T> {
  const backend = await borrow(pool, timeoutMs);
  const deadline = timeoutMs > 0 ? setTimeout((): void => backend.drop('query timeout'), timeoutMs) : undefined;
  try {
    return await work(backend);
  } finally {
    clearTimeout(deadline);
    pool.release(backend, performance.now());
  }
}

function borrow(pool: Pool, timeoutMs: number): Promise<Backend> {
  let timer: NodeJS.Timeout | undefined;
  return new Promise<Backend>((resolve, reject): void => {
    const waiter: Waiter = { impatient: true, prefers: (): boolean => true, onBackend: resolve, onRefused: reject };
    const idle = pool.take(waiter, performance.now());
    if (idle !== undefined) {
      resolve(idle);
      return;
    }
    const ticket = pool.wait(waiter, true);
    if (timeoutMs === 0) return;
    timer = setTimeout((): void => {
      ticket.withdraw();
      reject(refusals.waitTimeout());
    }, timeoutMs);
  }).finally((): void => clearTimeout(timer));
}
