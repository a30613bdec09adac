/** Runs the parser on one worker thread, for texts that would hold up the event loop. */

import { createRequire } from 'node:module';
import { Worker } from 'node:worker_threads';

export type Grammar = 'parse' | 'parsePlPgSQL';

const MOST_JOBS = 1024;
const MOST_QUEUED_CHARACTERS: number = 16 * 1024 * 1024;
/** The event loop has to read the tree, so a larger one counts as too large. */
const LONGEST_TREE_JSON: number = 8 * 1024 * 1024;
/** WebAssembly memory never shrinks: only ending the thread gives it back. */
const IDLE_MS = 10_000;

// Plain JavaScript in a string, because a worker cannot load a TypeScript file. Trees travel as JSON, which, unlike
// a structured clone, is read without recursion.
const SCRIPT = `
const { parentPort, workerData } = require('node:worker_threads');
const library = require(workerData);
parentPort.on('message', async ({ grammar, text }) => {
  let json;
  try {
    json = JSON.stringify(await library[grammar](text));
  } catch {}
  parentPort.postMessage(json?.length <= ${LONGEST_TREE_JSON} ? json : undefined);
});`;

interface Job {
  readonly grammar: Grammar;
  readonly text: string;
  readonly resolve: (json: string | undefined) => void;
}

/** The first job is the one running. */
const jobs: Job[] = [];
let queuedCharacters = 0;
let worker: Worker | undefined;
let idleTimer: NodeJS.Timeout | undefined;

/** Undefined when the parser refuses the text or fails, or when the queue is full. */
export async function parseOnThread(grammar: Grammar, text: string): Promise<unknown> {
  if (jobs.length >= MOST_JOBS || queuedCharacters + text.length > MOST_QUEUED_CHARACTERS) return undefined;
  const json: string | undefined = await new Promise((resolve: Job['resolve']): void => {
    queuedCharacters += text.length;
    if (jobs.push({ grammar, text, resolve }) === 1) runNext();
  });
  return json === undefined ? undefined : JSON.parse(json);
}

/** The thread keeps the process alive only while a caller waits for it. */
function runNext(): void {
  clearTimeout(idleTimer);
  const job: Job | undefined = jobs[0];
  if (job === undefined) {
    worker?.unref();
    idleTimer = setTimeout(stopWorker, IDLE_MS).unref();
    return;
  }
  try {
    worker ??= startWorker();
    worker.ref();
    worker.postMessage({ grammar: job.grammar, text: job.text });
  } catch {
    finishJob(undefined);
  }
}

function finishJob(json: string | undefined): void {
  const job: Job | undefined = jobs.shift();
  queuedCharacters -= job?.text.length ?? 0;
  job?.resolve(json);
  runNext();
}

function startWorker(): Worker {
  const started: Worker = new Worker(SCRIPT, {
    eval: true,
    execArgv: [],
    workerData: createRequire(import.meta.url).resolve('libpg-query'),
    // About the main thread's stack, so that a tree which parses here can be walked there.
    resourceLimits: { stackSizeMb: 1 },
  });
  started.on('message', finishJob);
  // 'exit' always follows, and settles the job.
  started.on('error', (): void => {});
  started.on('exit', (): void => {
    if (worker !== started) return;
    worker = undefined;
    finishJob(undefined);
  });
  return started;
}

function stopWorker(): void {
  void worker?.terminate();
  worker = undefined;
}
