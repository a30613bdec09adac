export const LATE: unique symbol = Symbol('late');

/** What `work` gives, or LATE. An answer that arrived while the event loop was busy is not late. */
export function within<T>(ms: number, work: Promise<T>): Promise<T | typeof LATE> {
  return new Promise((resolve, reject): void => {
    const timer = setTimeout((): unknown => setImmediate(resolve, LATE), ms).unref();
    void work.then(resolve, reject).finally((): void => clearTimeout(timer));
  });
}
