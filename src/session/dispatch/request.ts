/** A look ahead at the messages up to the client's next Sync or Query, to decide where they go. */
import { combine, type Effects } from '../../catalog/effects.ts';
import { FromClient, HEADER_BYTES, Target } from '../../protocol/codes.ts';
import type { Inbox } from '../../protocol/inbox.ts';
import { endOfString, int32At } from '../../protocol/reader.ts';
import type { Shape } from '../../sql/shape.ts';
import { type Traits, traitsOf } from '../analysis/traits.ts';
import { HEAD_BYTES, statementNameAt } from '../framing.ts';
import type { Holder, Lease } from '../lease.ts';
import type { Prepared } from '../state/prepared.ts';

type Route = Shape['hints']['route'];

export interface Request {
  /** In bytes, from the head of the inbox. */
  readonly size: number;
  /** Of the first text that it runs. */
  readonly shape: Shape;
  readonly traits: Traits;
  /** Of all that it runs. */
  readonly effects: Effects;
  /** Where its comments send it: to the primary if any text asks for that, to a replica only if all do. */
  readonly route: Route;
  /** It runs only SELECTs, perhaps after a BEGIN. */
  readonly reads: boolean;
  /** Defined if it runs one text to its end, and leaves nothing behind but the unnamed statement. */
  readonly plain: Plain | undefined;
  /** The shape of the text in its very first message, if that has one. */
  readonly firstShape: Shape | undefined;
}

/** Offsets count from the head of the inbox; -1 where there is no such message. A Query has neither. */
export interface Plain {
  readonly parseAt: number;
  readonly bindAt: number;
  /** What the Bind names, if that was prepared by an earlier request. */
  readonly statement: Prepared | undefined;
  /** It ends with a Close of the unnamed statement. */
  readonly closes: boolean;
}

/** The effects of `shape` must be learned first. */
export interface Unlearned {
  readonly unlearned: Shape;
}

/** A request is read again for each text that has to be learned, so one with more takes the plain way. */
const MAX_TEXTS = 256;
const PLAIN_QUERY: Plain = { parseAt: -1, bindAt: -1, statement: undefined, closes: false };

/** Undefined if it has not all arrived, runs nothing, or holds a text that cannot be read. */
export function readRequest(holder: Holder, lease: Lease | undefined): Request | Unlearned | undefined {
  const { inbox } = holder.client.link;
  const { buffer, start } = inbox;
  if (buffer[start] !== FromClient.Query) return readExtended(holder, lease, inbox);
  const size = inbox.sizeAt(start);
  if (size > inbox.available || size > HEAD_BYTES) return undefined;
  const shape = holder.analyst.shapeOf(buffer, start + HEADER_BYTES, start + size - 1, lease);
  if (shape === undefined) return undefined;
  const effects = holder.analyst.effectsOf(shape, lease);
  if (effects === undefined) return { unlearned: shape };
  const traits = traitsOf(shape);
  const { route } = shape.hints;
  return { size, shape, traits, effects, route, reads: traits.reads, plain: PLAIN_QUERY, firstShape: shape };
}

function readExtended(
  { analyst, state }: Holder,
  lease: Lease | undefined,
  inbox: Inbox,
): Request | Unlearned | undefined {
  const { buffer, start } = inbox;
  let first: Shape | undefined;
  let last: Shape | undefined;
  let texts = 0;
  let firstShape: Shape | undefined;
  let effects: Effects | undefined;
  let route: Route;
  let statement: Prepared | undefined;
  /** The last Parse, until something binds it. */
  let parsed: { name: string; shape: Shape } | undefined;
  let unbound = false;
  let [parseAt, bindAt, executes] = [-1, -1, 0];
  let [reads, plain, closes] = [true, true, false];

  for (let at = start, end = start; ; at = end) {
    const size = inbox.sizeAt(at);
    end = at + size;
    if (size === 0 || end > inbox.end || end - start > HEAD_BYTES) return undefined;
    const body = at + HEADER_BYTES;
    switch (buffer[at]) {
      case FromClient.Parse: {
        const textAt = endOfString(buffer, body, end) + 1;
        const shape = analyst.shapeOf(buffer, textAt, endOfString(buffer, textAt, end), lease);
        if (shape === undefined || unbound || ++texts > MAX_TEXTS) return undefined;
        parsed = { name: statementNameAt(buffer, body, end), shape };
        unbound = true;
        plain &&= at === start && parsed.name === '';
        parseAt = at - start;
        if (at === start) firstShape = shape;
        break;
      }
      case FromClient.Bind: {
        const name = statementNameAt(buffer, endOfString(buffer, body, end) + 1, end);
        const fresh = parsed?.name === name;
        // A name that an earlier Parse of this request gave, or a Close took, is more than is followed here.
        if (!fresh && (unbound || closes || (parseAt >= 0 && name === ''))) return undefined;
        statement = fresh ? undefined : state.statements.get(name);
        const shape = fresh ? parsed?.shape : statement?.shape;
        if (shape === undefined || (shape !== last && ++texts > MAX_TEXTS)) return undefined;
        last = shape;
        const own = analyst.effectsOf(shape, lease);
        if (own === undefined) return { unlearned: shape };
        const traits = traitsOf(shape);
        reads &&= traits.reads && (first === undefined || traits.begin === undefined);
        plain &&= bindAt < 0 && buffer[body] === 0;
        effects = effects === undefined ? own : combine(effects, own);
        route = first === undefined ? shape.hints.route : stricter(route, shape.hints.route);
        first ??= shape;
        bindAt = at - start;
        unbound = false;
        break;
      }
      case FromClient.Execute:
        plain &&=
          ++executes === 1 && bindAt >= 0 && size === 10 && buffer[body] === 0 && int32At(buffer, body + 1) === 0;
        break;
      case FromClient.Describe:
        plain &&= size === 7 && executes === 0 && (buffer[body] === Target.Portal ? bindAt : parseAt) >= 0;
        break;
      case FromClient.Close:
        plain &&= size === 7 && executes > 0;
        closes ||= buffer[body] === Target.Statement && (executes > 0 || first !== undefined || size === 7);
        break;
      case FromClient.Flush:
        break;
      case FromClient.Sync: {
        if (first === undefined || effects === undefined || unbound) return undefined;
        const layout = plain && executes === 1 ? { parseAt, bindAt, statement, closes } : undefined;
        const traits = traitsOf(first);
        return { size: end - start, shape: first, traits, effects, route, reads, plain: layout, firstShape };
      }
      default:
        return undefined;
    }
  }
}

function stricter(a: Route, b: Route): Route {
  if (a === 'primary' || b === 'primary') return 'primary';
  return a === b ? a : undefined;
}
