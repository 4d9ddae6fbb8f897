import { LIMITS } from '../../shared/limits.ts';
import type { Exchange } from '../bodies/exchange.ts';
import type { Clock } from '../clock.ts';

/** Knows whether a pull or push is under way on the registry listener. */
export class Activity {
  readonly #clock: Clock;
  readonly #running: () => Exchange[];
  #transferEndedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, running: () => Exchange[]) {
    this.#clock = clock;
    this.#running = running;
  }

  /** True while a large body moves, and for 30 s after it. */
  get isUnderWay(): boolean {
    return this.hasTransferWithin(LIMITS.underWayMs);
  }

  hasTransferWithin(ms: number): boolean {
    return this.#clock.now() - this.#transferEndedAt < ms || this.#running().some(isTransfer);
  }

  ended(exchange: Exchange): void {
    if (isTransfer(exchange) && !exchange.failure) this.prolong();
  }

  /** Counts this moment as part of a transfer. A pull is not over while one of its small requests waits out an outage. */
  prolong(): void {
    this.#transferEndedAt = this.#clock.now();
  }
}

function isTransfer({ listener, bytesIn, bytesOut, expectedBytes = 0 }: Exchange): boolean {
  const bytes = Math.max(bytesIn, bytesOut);
  return listener === 'registry' && bytes > 0 && Math.max(bytes, expectedBytes) >= LIMITS.largeBodyBytes;
}
