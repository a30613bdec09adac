import type { Socket } from 'node:net';
import { Writable } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { type Address, openSocket } from './client.ts';
import { listen } from './listener.ts';
import { writeSplit } from './wire.ts';

export type Relay = Awaited<ReturnType<typeof startRelay>>;

/** A TCP relay to `target` that misbehaves on demand. Its fields may be set at any time. */
export async function startRelay(target: Address) {
  const links = new Set<{ near: Socket; far: Socket; gate?: Promise<void> }>();
  let gateForNew: Promise<void> | undefined;
  let openers: (() => void)[] = [];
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

    /** Stops forwarding, closes included: on all connections, or only on those yet to be made. */
    stall(which: 'all' | 'new' = 'all') {
      gateForNew = closedGate();
      if (which === 'all') for (const link of links) link.gate = gateForNew;
    },

    resume() {
      for (const open of openers) open();
      openers = [];
      gateForNew = undefined;
    },

    /** Breaks every present connection with a TCP reset. */
    reset() {
      for (const { near, far } of links) {
        near.resetAndDestroy();
        far.destroy();
      }
    },
  };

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
          await writeSplit(to, chunk, controls.split);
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
