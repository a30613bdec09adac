import { setTimeout as delay } from 'node:timers/promises';
import { nextStamp } from '../../catalog/ledger.ts';
import { refusals } from '../../protocol/refusals.ts';
import type { SessionContext } from '../context.ts';
import type { Decision } from '../decide/decision.ts';
import type { Request } from '../read/request.ts';
import { MAX_HELD_MS } from '../transaction/held-begin.ts';
import { askShared } from './fills.ts';

/** Starts what a decision says must come first. The request is decided anew afterwards. */
export function wait(session: SessionContext, decision: Decision, request?: Request): void {
  const { service, current, lease, profile } = session;
  const { topology } = service;
  switch (decision.kind) {
    case 'learn':
      session.perform(session.analyst.learn(decision.shape, lease, lease === undefined && !service.anyPool.hasSpare));
      break;
    case 'running': {
      const timeout = profile.timeoutMs('statement_timeout');
      current.note({ joined: true });
      if (timeout > 0) current.limitTime(timeout, (): unknown => session.cancel(refusals.statementTimeout()));
      session.perform(untilDue(session, decision.fill.ended()));
      break;
    }
    case 'shared': {
      current.note({ askedShared: true });
      const asked = request && askShared(session, request, decision.read);
      if (asked !== undefined) session.perform(asked);
      break;
    }
    case 'unproven':
      session.perform(prove(session));
      break;
    case 'barrier':
      current.note({ arrival: nextStamp() });
      if (lease !== undefined) topology?.nudge();
      session.perform(topology?.barrier() ?? Promise.resolve());
      break;
    case 'probes':
      current.note(lease === undefined ? { failed: [] } : {});
      if (lease !== undefined) topology?.nudge();
      session.perform(topology?.changed() ?? Promise.resolve());
      break;
    case 'refuse':
      session.refuseNext(decision.error);
  }
}

/** A held transaction waits only until it must begin on the primary. */
function untilDue({ transaction }: SessionContext, waited: Promise<void>): Promise<void> {
  const begin = transaction?.held;
  if (begin === undefined || begin.placement === 'replica') return waited;
  return Promise.race([
    waited,
    delay(Math.max(1, begin.at + MAX_HELD_MS - performance.now()), undefined, { ref: false }),
  ]);
}

async function prove({ current, service }: SessionContext): Promise<void> {
  const { number } = current;
  const feedProven = (await service.store.feed?.caughtUp()) ?? false;
  if (current.number === number) current.note({ feedProven });
}
