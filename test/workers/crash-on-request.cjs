// Preloaded into every thread: a worker that finds the file removes it and dies of an uncaught error.
const { rmSync } = require('node:fs');
const { isMainThread, workerData } = require('node:worker_threads');

if (!isMainThread && workerData?.worker > 0) {
  setInterval(() => {
    try {
      rmSync(process.env.CRASH_FILE);
    } catch {
      return;
    }
    throw new Error('a crash that the test asked for');
  }, 20).unref();
}
