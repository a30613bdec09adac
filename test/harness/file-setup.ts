import { afterAll, beforeEach } from 'vitest';
import { cleanUpFile } from './cleanup.ts';
import { markLogs } from './cli.ts';

beforeEach(({ onTestFailed }) => onTestFailed(markLogs()));
afterAll(cleanUpFile);
