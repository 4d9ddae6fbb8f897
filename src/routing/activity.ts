import type { Clock } from '../clock.ts';
import { LIMITS } from '../limits.ts';
import type { Exchange } from '../transfer/exchange.ts';

/** What the registry listener is doing. */
export class Activity {
  readonly #clock: Clock;
  readonly #running: () => Exchange[];
  #transferEndedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, running: () => Exchange[]) {
    this.#clock = clock;
    this.#running = running;
  }

  /** A pull or push is: a large body is moving, or has just ended. */
  get isUnderWay(): boolean {
    return this.hasTransferWithin(LIMITS.underWayMs);
  }

  hasTransferWithin(ms: number): boolean {
    return this.#clock.now() - this.#transferEndedAt < ms || this.#running().some(isTransfer);
  }

  ended(exchange: Exchange): void {
    if (isTransfer(exchange) && !exchange.failure) this.prolong();
  }

  /** A small request that waits out an outage is still part of its pull, and so are those that follow it. */
  prolong(): void {
    this.#transferEndedAt = this.#clock.now();
  }
}

function isTransfer({ listener, bytesIn, bytesOut, expectedBytes = 0 }: Exchange): boolean {
  const bytes = Math.max(bytesIn, bytesOut);
  return listener === 'registry' && bytes > 0 && Math.max(bytes, expectedBytes) >= LIMITS.largeBodyBytes;
}
