import { describe, expect } from 'vitest';
import { type Client, type Cluster, type Pgweir, startPgweir, typesOf } from '../harness/index.ts';

export const MODES = ['session', 'transaction'] as const;

export const FRESH_TABLE = `
  DROP TABLE IF EXISTS t;
  CREATE TABLE t (id int PRIMARY KEY, v text);
  INSERT INTO t VALUES (1, 'one'), (2, 'two'), (3, 'three')`;

interface Setup {
  pgweir: Pgweir;
  mode: (typeof MODES)[number];
  /** Expects the only backend to serve another client, with nothing left over, once `client` is due to let go. */
  expectRelease(client: Client, another: () => Promise<Client>): Promise<void>;
}

/** Declares the tests once for each mode, sharing a pgweir whose pools have one backend. */
export function inEachMode(cluster: Cluster, tests: (setup: Setup) => void) {
  describe.each(MODES)('in %s mode', async (mode) => {
    const pgweir = await startPgweir({ cluster, settings: { pool_mode: mode, default_pool_size: 1 } });
    tests({
      pgweir,
      mode,
      async expectRelease(client, another) {
        if (mode === 'session') await client.end();
        expect(typesOf(await (await another()).query('SELECT 42'))).toBe('TDCZ');
      },
    });
  });
}
