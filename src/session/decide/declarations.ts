/** A Parse, Describe or Close that needs no server. */

import { Effect } from '../../catalog/effects.ts';
import { HEADER_BYTES } from '../../protocol/codes.ts';
import { endOfString } from '../../protocol/reader.ts';
import { definitionKey } from '../../sql/comments.ts';
import type { StatementInfo } from '../analysis/statement-info.ts';
import type { Declaration } from '../read/read-declaration.ts';
import { findDescription, holds } from '../state/known-answers.ts';
import type { KnownDescription, Prepared } from '../state/prepared.ts';
import type { Transaction } from '../transaction/transaction.ts';
import { mayLearn } from './decide.ts';
import type { Decision, Situation } from './decision.ts';
import { mayAnswerAlone } from './known.ts';

/** Of BEGIN, COMMIT, ROLLBACK and DEALLOCATE. */
const NO_ROWS: KnownDescription = {
  description: { parameters: Buffer.of(0, 0), row: undefined },
  scope: '',
  version: '',
  stamp: 0,
};
const READING: number = Effect.Uncacheable | Effect.ReadsSettings | Effect.ReadsClock;

/** Undefined if it is to be decided with the rest of its request. */
export function decideDeclaration(session: Situation, declaration: Declaration): Decision | undefined {
  const { state, lease, transaction } = session;
  const { kind, name } = declaration;
  if (!state.portable || state.pins.length > 0 || !mayAnswerAlone(session)) return undefined;
  if (kind === 'parse') return decideParse(session, declaration);
  if (kind === 'describe') {
    const statement = state.statements.get(name);
    const known = statement && descriptionOf(session, statement);
    return known && { kind: 'declared', declaration, known, shape: statement.shape };
  }
  const alone = kind === 'close statement' || lease === undefined || transaction?.portals.find(name) !== undefined;
  return alone ? { kind: 'declared', declaration, known: undefined, shape: undefined } : undefined;
}

/** What a server would now say of a statement, if that is known. */
export function descriptionOf(session: Situation, { known, shape }: Prepared): KnownDescription | undefined {
  if (known === undefined || known === NO_ROWS) return known;
  const info = session.analyst.infoOf(shape, session.lease);
  if (info === undefined || descriptionScope(session, info) !== known.scope) return undefined;
  return holds(known, session.service.store.ledger, info.effects) ? known : undefined;
}

/**
 * Equal for clients that would be given the same description. Undefined if none is to be kept: it may be out of date for
 * as long as the catalog is, which only those who have turned on the cache or split transactions have accepted.
 */
export function descriptionScope(
  session: Situation,
  { shape, traits, effects, changes }: StatementInfo,
): string | undefined {
  const { profile, service, transaction, analyst, lease, state } = session;
  if (!(profile.caches || service.settings.split_transactions) || shape === undefined || shape.mentionsTime)
    return undefined;
  const reads = traits.single && traits.selects && (effects.flags & ~READING) === 0;
  if (!(reads || (traits.single && changes !== undefined)) || state.pins.length > 0) return undefined;
  const unusual = transaction && (transaction.locals === undefined || transaction.effects.flags & Effect.Defines);
  return unusual || analyst.circumstances(lease) === undefined ? undefined : profile.scope(false);
}

function isReadCommitted({ held, readCommitted }: Transaction): boolean {
  return held?.readCommitted ?? readCommitted;
}

function decideParse(session: Situation, declaration: Declaration): Decision | undefined {
  const { state, client, analyst, lease, profile, service } = session;
  const { name, size } = declaration;
  if (!profile.caches && !service.settings.split_transactions) return undefined;
  if (name !== '' && (state.statements.get(name) !== undefined || state.statements.objection(size))) return undefined;
  const { buffer, start } = client.link.inbox;
  const end = start + size;
  const textAt = endOfString(buffer, start + HEADER_BYTES, end) + 1;
  const textEnd = endOfString(buffer, textAt, end);
  const shape = analyst.shapeOf(buffer, textAt, textEnd, lease);
  if (shape === undefined) return undefined;
  const info = analyst.infoOf(shape, lease);
  if (info === undefined) return mayLearn(session, shape) ? { kind: 'learn', shape } : undefined;
  const [statement] = shape.syntax?.statements ?? [];
  const delimits = statement?.kind === 'transaction' && /^(begin|commit|rollback)$/.test(statement.action);
  if (info.traits.single && (delimits || statement?.kind === 'deallocate')) {
    const bare = end - textEnd === 3 && buffer.readUInt16BE(end - 2) === 0;
    return bare ? { kind: 'declared', declaration, known: NO_ROWS, shape } : undefined;
  }
  const scope = descriptionScope(session, info);
  // Where a transaction has one snapshot, its first Parse takes it.
  const { transaction } = session;
  if (
    scope === undefined ||
    (transaction !== undefined && session.lease?.conversation.idle !== true && !isReadCommitted(transaction))
  )
    return undefined;
  const key = scope + definitionKey(buffer, textAt, end, client.dialect);
  const known = findDescription(key, service.store.ledger, info.effects);
  return known && { kind: 'declared', declaration, known, shape };
}
