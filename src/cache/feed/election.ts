import { messageOf } from '../../protocol/errors.ts';
import type { Decoder } from './decoder.ts';
import type { RollCall } from './roll-call.ts';

/** A failure may be no more than a broken connection, so the first retries come soon. */
const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 30_000;
/** How long an instance that cannot decode waits for another to take over, before it makes do with NOTIFY. */
const SUCCESSION_MS = 5000;

/** One instance's part in keeping a decoder running. */
export class Election {
  state: 'following' | 'standing' | 'elected' = 'following';
  /** Why this instance cannot decode. */
  obstacle: string | undefined = undefined;
  private refusal: { readonly reason: string; readonly retryAt: number } | undefined = undefined;
  private retryMs: number = FIRST_RETRY_MS;
  private decoderSeenAt: number = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly decoder: Decoder,
    private readonly onOutcome: () => void,
  ) {}

  /** Some instance decodes, or soon should. */
  get promising(): boolean {
    return this.obstacle === undefined || performance.now() - this.decoderSeenAt < SUCCESSION_MS;
  }

  /** Stands if the post is vacant. Throws if this instance must give it up. */
  consider({ decoder, obstacle }: RollCall): void {
    const now = performance.now();
    if (obstacle !== undefined && this.state === 'elected') throw new Error(obstacle);
    this.obstacle = obstacle ?? this.refusal?.reason;
    if (decoder !== undefined) this.decoderSeenAt = now;
    const mayTry = obstacle === undefined && (this.refusal === undefined || now > this.refusal.retryAt);
    if (decoder === undefined && mayTry && this.state === 'following') void this.stand();
  }

  private async stand(): Promise<void> {
    this.state = 'standing';
    try {
      this.state = (await this.decoder.stand()) ? 'elected' : 'following';
      if (this.state === 'following') return;
      this.refusal = undefined;
    } catch (error) {
      this.state = 'following';
      this.refusal = { reason: messageOf(error), retryAt: performance.now() + this.retryMs };
      this.retryMs = Math.min(this.retryMs * 2, LONGEST_RETRY_MS);
    }
    this.onOutcome();
  }
}
