import type { Clock } from '../clock.ts';
import { MiB } from '../limits.ts';
import type { Exchange } from '../transfer/exchange.ts';

export const LARGE_BODY_BYTES = MiB;
/** A template is many requests, with pauses between them. */
export const UNDER_WAY_MS = 30_000;

/** What the registry listener is doing. */
export class Activity {
  readonly #clock: Clock;
  readonly #running: () => Exchange[];
  #transferEndedAt = Number.NEGATIVE_INFINITY;
  #requestEndedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock, running: () => Exchange[]) {
    this.#clock = clock;
    this.#running = running;
  }

  /** A pull or push is: a large body is moving, or has just ended. */
  get isUnderWay(): boolean {
    return this.#clock.now() - this.#transferEndedAt < UNDER_WAY_MS || this.#running().some(isTransfer);
  }

  /** Since the last request ended. */
  get quietMs(): number {
    return this.#clock.now() - this.#requestEndedAt;
  }

  ended(exchange: Exchange, hasWaited: boolean): void {
    this.#requestEndedAt = this.#clock.now();
    // A small request that has waited out an outage is still part of the pull that it waited for.
    if ((isTransfer(exchange) || hasWaited) && !exchange.failure) this.#transferEndedAt = this.#requestEndedAt;
  }
}

function isTransfer({ listener, bytesIn, bytesOut, expectedBytes = 0 }: Exchange): boolean {
  const bytes = Math.max(bytesIn, bytesOut);
  return listener === 'registry' && bytes > 0 && Math.max(bytes, expectedBytes) >= LARGE_BODY_BYTES;
}
