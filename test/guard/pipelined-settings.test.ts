import { expect, test } from 'vitest';
import { msg } from '../harness/index.ts';
import { COSTLY, codeOf, MODES, openShop } from './shop.ts';

const { pgweir } = await openShop();

test.each(MODES)(
  'a text that is not ASCII is checked when prepared right after SET TimeZone (%s)',
  async (database) => {
    const client = await pgweir.connect({ user: 'web', database });
    const prepare = msg.parse(`${COSTLY} AND note <> 'é'`, 's');
    expect(codeOf(await client.exchange(msg.run("SET TimeZone = 'Asia/Tokyo'"), prepare, msg.sync()))).toBe('ok');
    expect(codeOf(await client.exchange(msg.bind({ statement: 's' }), msg.execute(), msg.sync()))).toBe('54001');
  },
);
