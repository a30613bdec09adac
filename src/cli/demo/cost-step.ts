import type { DatabaseError } from 'pg';
import type { Guide, Step } from './guide.ts';

const PAIRS = 'SELECT count(*) FROM orders a, orders b';

export const COST_STEP: Step = {
  title: 'A runaway plan is refused before it runs',
  async run({ connect, show, say }: Guide): Promise<void> {
    const client = await connect();
    await show(client, `${PAIRS} WHERE a.id = b.id`);
    say('The same query, with its join condition forgotten:');
    await show(client, PAIRS).catch(({ code, message, detail }: DatabaseError): void =>
      say(`  ERROR ${code}: ${message}\n  ${detail}`),
    );
    say('Plain EXPLAIN still shows why:');
    await show(client, `EXPLAIN ${PAIRS}`);
  },
};
