import type { Socket } from 'node:net';
import { Writable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { type Address, openSocket } from './client.ts';
import { listen } from './listener.ts';
import { writeSplit } from './wire.ts';

export type Relay = Awaited<ReturnType<typeof startRelay>>;

interface Link {
  near: Socket;
  far: Socket;
  gate?: Promise<void>;
}

function breakLink({ near, far }: Link) {
  near.resetAndDestroy();
  far.destroy();
}

/** A TCP relay to `target` that misbehaves on demand. Its fields may be set at any time. */
export async function startRelay(target: Address) {
  const links = new Set<Link>();
  let gateForNew: Promise<void> | undefined;
  let openers: (() => void)[] = [];
  let tear: { ending: 'stall' | 'reset'; after: number } | undefined;
  const closedGate = () => new Promise<void>((open) => openers.push(open));

  const controls = {
    /** Where new connections go. */
    target,
    /** Added to every chunk, in both directions. */
    delayMs: 0,
    /** Chunks are passed on in writes of these sizes. */
    split: [] as number[],
    /** Connections so far. */
    accepted: 0,
    /** Chunks that `tear` has cut in two so far. */
    torn: 0,

    /** Stops forwarding, closes included: on all connections, or only on those yet to be made. */
    stall(which: 'all' | 'new' = 'all') {
      gateForNew = closedGate();
      if (which === 'all') for (const link of links) link.gate = gateForNew;
    },

    /** Lets `after` chunks pass and half of the next, either way. Then that one connection stalls or is reset. */
    tear(ending: 'stall' | 'reset', after = 0) {
      tear = { ending, after };
    },

    /** Also calls off a tear that has not happened. */
    resume() {
      tear = undefined;
      for (const open of openers) open();
      openers = [];
      gateForNew = undefined;
    },

    /** Breaks every present connection with a TCP reset. */
    reset() {
      for (const link of links) breakLink(link);
    },
  };

  /** Gives the part of `chunk` that is still to be passed on. */
  async function tearIfDue(link: Link, to: Socket, chunk: Buffer) {
    if (tear === undefined || chunk.length < 2 || tear.after-- > 0) return chunk;
    const gate = tear.ending === 'stall' ? closedGate() : undefined;
    const half = chunk.length >> 1;
    tear = undefined;
    await writeSplit(to, chunk.subarray(0, half), controls.split);
    controls.torn++;
    if (gate === undefined) breakLink(link);
    await gate;
    return chunk.subarray(half);
  }

  const listener = await listen((near) => {
    const link = { near, far: openSocket(controls.target).setNoDelay(true), gate: gateForNew };
    controls.accepted++;
    links.add(link);
    near.on('close', () => links.delete(link));
    link.far.allowHalfOpen = true;

    const forward = (from: Socket, to: Socket) => {
      const sink = new Writable({
        async write(chunk, _encoding, done) {
          if (controls.delayMs > 0) await delay(controls.delayMs);
          await link.gate;
          await writeSplit(to, await tearIfDue(link, to, chunk), controls.split);
          done();
        },
        async final(done) {
          await link.gate;
          to.end();
          done();
        },
      });
      from.pipe(sink);
      from.on('error', () => {});
      from.on('close', () => sink.end());
    };
    forward(near, link.far);
    forward(link.far, near);
  }, true);
  return Object.assign(controls, listener);
}
